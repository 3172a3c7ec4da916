"""Runs the examples in the READMEs of four libraries that are built on search, and checks what they did.

Each README is read from its installed package. Only the port is changed, and the embeddings are made up.
"""

import os
import re
import sys
import textwrap
import types
import zlib
from importlib.metadata import metadata

import numpy
import redis

PORT = int(os.environ["PORT"])
URL = f"redis://127.0.0.1:{PORT}"
os.environ["REDIS_OM_URL"] = os.environ["REDIS_URL"] = URL
db = redis.Redis(host="127.0.0.1", port=PORT, decode_responses=True)


def allow_only_our_server(event, arguments):
    """Other examples in the READMEs name hosts of their own."""
    if event == "socket.connect":
        assert arguments[1] == ("127.0.0.1", PORT), arguments[1]


def run(package, heading, scope=None, blocks=slice(None)):
    """Runs the Python blocks from a heading to the next one that has a title as high, and returns their variables."""
    scope = {"__name__": "__main__"} if scope is None else scope
    found, level = [], None
    for match in re.finditer(r"^(#+) ([^\n]*)$|^ *```(\w*)\n(.*?)```", metadata(package).json["description"], re.M | re.S):
        marks, title, language, code = match.groups()
        if marks and level and len(marks) <= level:
            break
        if marks and not level and title.endswith(heading):
            level = len(marks)
        if level and language == "python":
            found.append(textwrap.dedent(code).replace("redis://localhost:6379", URL))
    assert found[blocks], f"{package} has no example under {heading}"
    for code in found[blocks]:
        exec(compile(code, f"{package}: {heading}", "exec"), scope)
    return scope


def embed(text):
    """Texts are near if they share their longer words."""
    vector = numpy.full(64, 0.001, numpy.float32)
    for word in re.findall(r"\w{5,}|\b[hH]i\b|\d", text):
        vector[zlib.crc32(word.lower().encode()) % 64] += 1
    return vector


def redis_om():
    import datetime

    # The library itself refuses the README's earlier examples, whose models lack `index=True`.
    scope = run("redis-om", "Embedded Models")
    customer = scope["Customer"]
    address = scope["Address"](address_line_1="1", city="San Antonio", state="TX", country="US", postal_code="7")
    person = {"first_name": "A", "last_name": "B", "email": "a@example.com", "join_date": datetime.date(2020, 1, 2)}
    saved = customer(age=1, bio="keeps bees", address=address, **person).save()
    assert customer.find(customer.address.city == "San Antonio", customer.bio % "bee").all() == [saved]

    from redis_om import Field, HashModel

    class Person(HashModel, index=True):
        name: str = Field(index=True)
        age: int = Field(index=True, sortable=True)

    scope["Migrator"]().run()
    for name, age in [("Brookins", 38), ("Smith", 100), ("O'Neil-Smith", 7)]:
        Person(name=name, age=age).save()
    assert [it.age for it in Person.find(Person.name != "Brookins").sort_by("age").all()] == [7, 100]
    assert Person.find((Person.name == "O'Neil-Smith") & (Person.age < 8)).count() == 1


def redisvl():
    class Model:
        def __init__(self, *_, **__):
            pass

        def encode(self, texts, **_):
            return numpy.array([embed(text) for text in texts])

    sys.modules["sentence_transformers"] = types.SimpleNamespace(SentenceTransformer=Model)
    # The first block reads the schema from a file, and the second gives it in full.
    scope = run("redisvl", "Index Management", blocks=slice(1, None))
    assert scope["john"]["credit_score"] == "high"
    run("redisvl", "Complex Filtering", scope)
    index, query = scope["index"], scope["VectorQuery"]
    found = index.query(query([0.23, 0.49, -0.18, 0.95], "embedding", ["user"], scope["tag_filter"]))
    assert [(it["user"], round(float(it["vector_distance"]), 4)) for it in found] == [("john", 0)]

    from redisvl.query import HybridQuery

    index.load([{"user": "ann", "job_title": "shoe maker", "embedding": [1, 0, 0, 0]}], id_field="user")
    hybrid = HybridQuery("shoes", "job_title", [1, 0.1, 0, 0], "embedding", return_fields=["user"], stopwords=None)
    assert [it["user"] for it in index.query(hybrid)] == ["ann", "john"]
    assert run("redisvl", "Semantic Caching")["response"][0]["response"] == "Paris"
    scope = run("redisvl", "Embedding Caching")
    assert scope["cached_embedding"] == scope["embedding"]
    history = run("redisvl", "LLM Memory")["history"]
    assert "weather" in history.get_relevant("weather today", top_k=1)[0]["content"]
    assert run("redisvl", "Semantic Routing")["router"]("hello").name == "greeting"


def langchain_redis():
    import langchain_core.embeddings
    import langchain_redis  # noqa: F401, since it must see the abstract class first

    class MadeUp(langchain_core.embeddings.Embeddings):
        def embed_query(self, text):
            return embed(text).tolist()

        def embed_documents(self, texts):
            return [self.embed_query(text) for text in texts]

    # The README asks for the reader's own model under this name.
    langchain_core.embeddings.Embeddings = MadeUp
    scope = run("langchain-redis", "Vector Store")
    assert (len(scope["docs"]), len(scope["docs_and_scores"]), scope["filtered_docs"]) == (2, 2, [])
    assert scope["vector_store"].similarity_search("Document 2 content", k=1)[0].metadata == {"source": "file2"}
    scope = run("langchain-redis", "Chat History")
    assert (len(scope["messages"]), len(scope["results"]), scope["message_count"]) == (3, 1, 3)


def langgraph():
    scope = run("langgraph-checkpoint-redis", "Standard Implementation")
    assert scope["loaded_checkpoint"]["channel_values"] == {"my_key": "meow", "node": "node"}
    assert len(scope["checkpoints"]) == 1
    for heading in ["Async Implementation", "Shallow Implementations"]:
        db.flushall()
        run("langgraph-checkpoint-redis", heading)

    from langgraph.graph import START, StateGraph

    builder = StateGraph(int).add_node("double", lambda number: 2 * number).add_edge(START, "double")
    with scope["RedisSaver"].from_conn_string(URL) as saver:
        saver.setup()
        graph, thread = builder.compile(checkpointer=saver), {"configurable": {"thread_id": "a-b"}}
        assert graph.invoke(3, thread) == 6
        assert [it.values for it in graph.get_state_history(thread)][:2] == [6, 3]

    from langgraph.store.redis import RedisStore

    index = {"dims": 64, "fields": ["text"], "embed": lambda texts: [embed(text).tolist() for text in texts]}
    with RedisStore.from_conn_string(URL, index=index) as store:
        store.setup()
        for key, text in [("a", "likes green apples"), ("b", "plays chess")]:
            store.put(("memories", "ann"), key, {"text": text})
        assert [it.key for it in store.search(("memories",), query="chess", limit=1)] == ["b"]


sys.addaudithook(allow_only_our_server)
globals()[sys.argv[1]]()
