"""Fills a graph with FalkorDB's bulk loader, and uses it through FalkorDB's client."""

import datetime
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from falkordb import FalkorDB
from redis import ResponseError

PORT = int(os.environ["PORT"])

with tempfile.TemporaryDirectory() as folder:
    people, knows = Path(folder, "Person.csv"), Path(folder, "KNOWS.csv")
    people.write_text("name,age,tags\n" + "".join(f'p{n},{n % 50},"[{n}, 0.5]"\n' for n in range(3000)))
    knows.write_text("from,to,close\n" + "".join(f"p{n},p{(n + 1) % 3000},{n % 2 == 0}\n" for n in range(3000)))
    loader = [Path(sys.executable).with_name("falkordb-bulk-insert"), "people", "-u", f"redis://127.0.0.1:{PORT}"]
    subprocess.run([*loader, "-n", people, "-r", knows, "--index", "Person:name", "--max-token-count", "1"], check=True)

db = FalkorDB("127.0.0.1", PORT)
graph = db.select_graph("people")
assert db.list_graphs() == ["people"]

[[person, edge, path]] = graph.ro_query("MATCH p = (a:Person {name: $name})-[e]->() RETURN a, e, p", {"name": "p8"}).result_set
assert (person.labels, person.properties) == (["Person"], {"name": "p8", "age": 8, "tags": [8, 0.5]})
assert (edge.relation, edge.properties) == ("KNOWS", {"close": True})
assert [node.properties["name"] for node in path.nodes()] == ["p8", "p9"]
assert "Node By Index Scan" in str(graph.explain("MATCH (a:Person {name: 'p1'}) RETURN a"))
assert graph.profile("MATCH (a:Person) RETURN a").structured_plan.profile_stats.records_produced == 3000

awkward = {"text": 'a "quote", a \\ and a\nline: é', "list": [1, None, {"key": -2.5e-3}], "none": None}
assert graph.query("RETURN $value, date('2020-01-02')", {"value": awkward}).result_set == [[awkward, datetime.date(2020, 1, 2)]]

graph.create_node_fulltext_index("Film", "title")
graph.create_node_vector_index("Film", "plot", dim=2, similarity_function="cosine")
graph.create_node_unique_constraint("Film", "title")
assert [constraint["status"] for constraint in graph.list_constraints()] == ["OPERATIONAL"]
created = graph.query("CREATE (:Film {title: 'Running Man', plot: vecf32([1, 0])}), (:Film {title: 'Moon', plot: vecf32([0, 1])})")
assert (created.nodes_created, created.properties_set) == (2, 4)
for search in ["fulltext.queryNodes('Film', 'run')", "vector.queryNodes('Film', 'plot', 1, vecf32([3, 1]))"]:
    [[film]] = graph.query(f"CALL db.idx.{search} YIELD node").result_set
    assert film.properties == {"title": "Running Man", "plot": [1, 0]}
try:
    graph.query("CREATE (:Film {title: 'Moon'})")
    raise AssertionError("the constraint let a duplicate in")
except ResponseError as error:
    assert "unique constraint violation" in str(error)

copy = graph.copy("copy")
graph.delete()
assert copy.query("MATCH (n)-[:KNOWS*3]->() RETURN count(n)").result_set == [[3000]]
