//! A session of the script debugger, which must go the same way on reddle and on the oracle.

use super::{Client, Link, Process};

const SCRIPT: &str = "local t = {1, 'two', {x = 3}}
local function scale(n)
  local m = n * 2.5
  redis.debug('in scale', m, nil)
  return m
end
redis.call('set', KEYS[1], ARGV[1])
local g = scale(1)
redis.breakpoint()
local e = redis.pcall('incr', KEYS[1])
return {g, redis.call('get', KEYS[1])}
";

/// Each request, and the lines of its answer.
const DIALOGUE: &[(&str, &[&str])] = &[
    ("print", &["No local variables in the current context."]),
    (
        "step",
        &["* Stopped at 6, stop reason = step over", "-> 6   end"],
    ),
    ("p t", &[r#"<value> {1; "two"; {["x"]=3}}"#]),
    ("p ARGV", &[r#"<value> {"a\r\nb"}"#]),
    ("p redis", &["No such variable."]),
    (
        "l 2 1",
        &[
            "   1   local t = {1, 'two', {x = 3}}",
            "   2   local function scale(n)",
            "   3     local m = n * 2.5",
        ],
    ),
    ("b", &["No breakpoints set. Use 'b <line>' to add one."]),
    (
        "b 4 99 -3",
        &[
            "   3     local m = n * 2.5",
            "  #4     redis.debug('in scale', m, nil)",
            "   5     return m",
            "Wrong line number.",
            "No breakpoint in the specified line.",
        ],
    ),
    (
        "n",
        &[
            "* Stopped at 7, stop reason = step over",
            "-> 7   redis.call('set', KEYS[1], ARGV[1])",
        ],
    ),
    (
        "S",
        &[
            "<redis> set k a  b",
            r#"<reply> "+OK""#,
            "* Stopped at 8, stop reason = step over",
            "-> 8   local g = scale(1)",
        ],
    ),
    (
        "c",
        &[
            "* Stopped at 4, stop reason = break point",
            "->#4     redis.debug('in scale', m, nil)",
        ],
    ),
    (
        "t",
        &[
            "In scale:",
            "->#4     redis.debug('in scale', m, nil)",
            "From top level:",
            "   8   local g = scale(1)",
        ],
    ),
    ("p", &["<value> n = 1", "<value> m = 2.5"]),
    ("e 1 + 1", &["<retval> 2"]),
    (
        "e local t = {} t[3] = t[1] == nil return t",
        &["<retval> {[3]=true}"],
    ),
    ("e error([[x]])", &["<error> ldb_eval:1: x"]),
    ("e )", &["<error> ldb_eval:1: unexpected symbol near ')'"]),
    (
        "r mget k none",
        &["<redis> mget k none", r#"<reply> ["a\r\nb",NULL]"#],
    ),
    ("e redis.setresp(3)", &["<retval> nil"]),
    ("r hset h f v", &["<redis> hset h f v", "<reply> 1"]),
    (
        "r hgetall h",
        &["<redis> hgetall h", r#"<reply> {"f" => "v"}"#],
    ),
    ("m 1", &["<value> replies are truncated at 60 bytes."]),
    (
        "e string.rep([[x]], 99)",
        &[r#"<retval> "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx ..."#],
    ),
    (
        "fly",
        &["<error> Unknown Redis Lua debugger command or wrong number of arguments."],
    ),
    (
        "c",
        &[
            r#"<debug> line 4: "in scale", 2.5, nil"#,
            "* Stopped at 10, stop reason = redis.breakpoint() called",
            "-> 10  local e = redis.pcall('incr', KEYS[1])",
        ],
    ),
    (
        "s",
        &[
            "<redis> incr k",
            "<error> -ERR value is not an integer or out of range",
            r#"<reply> "-ERR value is not an integer or out of range""#,
            "* Stopped at 11, stop reason = step over",
            "-> 11  return {g, redis.call('get', KEYS[1])}",
        ],
    ),
    ("c", &["<endsession>"]),
];

/// A client whose script stands at its first line.
pub fn start(server: &Process, mode: &str, script: &str) -> Client {
    let mut client = server.connect();
    assert_eq!(client.call(&["SCRIPT", "DEBUG", mode]), "OK");
    let stop = client.call(&["EVAL", script, "1", "k", "a\r\nb"]);
    assert_eq!(stop.items()[0], "* Stopped at 1, stop reason = step over");
    client
}

pub fn check_both_modes(server: &Process) {
    for (mode, keys_left) in [("YES", 0), ("SYNC", 2)] {
        let mut client = start(server, mode, SCRIPT);
        let trimmed = client.ask("e string.rep([[x]], 300)");
        assert_eq!(
            trimmed.items()[1],
            "<hint> The above reply was trimmed. Use 'maxlen 0' to disable trimming."
        );
        for (request, lines) in DIALOGUE {
            assert_eq!(client.ask(request).items(), *lines, "{mode}: {request}");
        }
        assert_eq!(client.reply(), r#"[2, "a\r\nb"]"#);
        assert_eq!(client.read_until_closed(), "");
        assert_eq!(
            server.connect().ask("DBSIZE").integer(),
            keys_left,
            "{mode}"
        );
    }
}
