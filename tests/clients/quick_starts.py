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
    for match in re.finditer(r"^(#+) ([^\n]*)$|^ *```(\w*)\n(.*?)```", metadata(package).json["description"], re.MULTILINE | re.DOTALL):
        marks, title, language, code = match.groups()
        if marks and level and len(marks) <= level:
            break
        if marks and not level and re.sub("^[^A-Za-z]+", "", title) == heading:
            level = len(marks)
        if level and language == "python":
            found.append(textwrap.dedent(code).replace("redis://localhost:6379", URL))
    assert found[blocks], f"{package} has no example under {heading}"
    for code in found[blocks]:
        exec(compile(code, f"{package}: {heading}", "exec"), scope)  # noqa: S102
    return scope


def embed(text):
    """Texts are near if they share their longer words."""
    import numpy

    vector = numpy.full(64, 0.001, numpy.float32)
    for word in re.findall(r"\w{5,}|\b[hH]i\b|\d", text):
        vector[zlib.crc32(word.lower().encode()) % 64] += 1
    return vector


def find_people(redis_om, **options):
    class Person(redis_om.JsonModel, **options):
        name: str = redis_om.Field(index=True)
        age: int = redis_om.Field(index=True, sortable=True)
        bio: str = redis_om.Field(index=True, full_text_search=True)

    redis_om.Migrator().run()
    for name, age, bio in [("Brookins", 38, "keeps bees"), ("Smith", 100, "none"), ("O'Neil-Smith", 7, "none")]:
        Person(name=name, age=age, bio=bio).save()
    assert [it.age for it in Person.find(Person.name != "Brookins").sort_by("age").all()] == [7, 100]
    assert Person.find((Person.name == "O'Neil-Smith") & (Person.age < 8)).count() == 1
    assert Person.find(Person.bio % "bee").first().age == 38


def redis_om_0():
    import redis_om

    person = {"first_name": "A", "email": "a@example.com", "join_date": "2020-01-02", "age": 1, "bio": ""}
    run("redis-om", "Modeling Your Data")
    db.flushall()
    customer = run("redis-om", "Querying")["Customer"]
    saved = customer(last_name="Brookins", **person).save()
    assert customer.find(customer.last_name == "Brookins").all() == [saved]
    db.flushall()
    scope = run("redis-om", "Embedded Models")
    customer = scope["Customer"]
    address = scope["Address"](address_line_1="1", city="San Antonio", state="TX", country="US", postal_code="7")
    saved = customer(last_name="B", address=address, **person).save()
    assert customer.find(customer.address.city == "San Antonio").all() == [saved]
    find_people(redis_om)


def redis_om_1():
    """This version refuses its README's queries before it sends them, since their fields lack `index=True`."""
    import redis_om

    run("redis-om", "Calling Other Redis Commands")
    find_people(redis_om, index=True)


def redisvl():
    import numpy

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
