//! The sandbox's guards, slow scripts, and what scripts leave in the data files.

mod debugger;

use crate::support::process::eventually;
use crate::support::{Client, Link, Process, encode};
use reddle::internals::{Rig, SimulatedDisk};

const _: () = {
    const fn is_send<T: Send>() {}
    is_send::<reddle::Server>();
};

/// What is guarded against, a script, and part of its reply.
const GUARDS: &[(&str, &str, &str)] = &[
    (
        "CVE-2014-5461",
        "local f = loadstring('return function(' .. ('a,'):rep(190) .. '...) return 7 end')() return coroutine.wrap(function() return {f()} end)()",
        "[7]",
    ),
    (
        "CVE-2020-14147",
        "return struct.pack('I4294967297', 1)",
        "integral size overflow",
    ),
    (
        "CVE-2022-24834",
        "cjson.decode_max_depth(1e9) return cjson.decode(('['):rep(1e6))",
        "too many nested",
    ),
    (
        "CVE-2022-24834",
        "return cmsgpack.unpack(('\\145'):rep(1e6))",
        "Too many nested",
    ),
    (
        "CVE-2024-31449",
        "return bit.tohex(65535, -2^31)",
        "0000FFFF",
    ),
    (
        "CVE-2024-46981",
        "return newproxy(true)",
        "nonexistent global variable 'newproxy'",
    ),
    (
        "CVE-2025-46817",
        "return unpack({}, -2^31, 2^31 - 1)",
        "too many results",
    ),
    (
        "CVE-2025-46818",
        "getmetatable('').__index.len = 1",
        "readonly table",
    ),
    (
        "CVE-2025-46818",
        "local _, t = pairs(redis) rawset(t, 'call', 1)",
        "readonly table",
    ),
    (
        "CVE-2025-46818",
        "setfenv(0, {})",
        "nonexistent global variable 'setfenv'",
    ),
    (
        "CVE-2025-46819",
        "return {select(2, loadstring('return [' .. ('='):rep(2^26), 'x'))}",
        "source is longer",
    ),
    (
        "CVE-2025-49844",
        "local n = 0 return {load(function() collectgarbage() n = n + 1 return ({'return ', '7'})[n] end)()}",
        "[7]",
    ),
    (
        "CVE-2025-67733",
        "error('a\\r\\n+OK', 0)",
        "-ERR a  +OK script",
    ),
    (
        "bytecode",
        "return loadstring(string.dump(function() end))()",
        "attempt to call a nil value",
    ),
    (
        "nested source",
        "return {select(2, loadstring(('('):rep(1e5)))}",
        "too many syntax levels",
    ),
    (
        "native recursion",
        "local function f() ('a'):gsub('a', f) end f()",
        "C stack overflow",
    ),
    (
        "pattern recursion",
        "return ('a'):rep(1e5):find(('a?'):rep(1e5))",
        "pattern too complex",
    ),
    ("memory", "return ('a'):rep(2^40)", "not enough memory"),
    ("an error without text", "error({})", "ERR unknown error"),
];

#[test]
fn a_hostile_script_gets_its_answer_and_the_next_one_runs() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    for (guard, script, wanted) in GUARDS {
        let reply = client.call(&["EVAL", script, "0"]).to_string();
        assert!(reply.contains(wanted), "{guard}: {reply}");
        assert_eq!(
            client.call(&["EVAL", "return server.call('ping')", "0"]),
            "PONG",
            "{guard}"
        );
    }
}

#[test]
fn a_library_loads_after_a_function_has_replaced_the_globals() {
    let server = Process::reddle(&["--lua-enable-deprecated-api yes"]);
    let mut client = server.connect();
    for name in ["first", "second"] {
        let code = format!(
            "#!lua name={name}\nredis.register_function('{name}', function() setfenv(0, {{}}) return 7 end)"
        );
        assert_eq!(client.call(&["FUNCTION", "LOAD", &code]).text(), name);
        assert_eq!(client.call(&["FCALL", name, "0"]), "7");
    }
}

#[test]
fn errors_that_lua_cannot_catch_need_no_memory() {
    const GROWTH: &str = "collectgarbage() collectgarbage('stop') local before = collectgarbage('count') \
        local text = ARGV[1]:reverse() return (collectgarbage('count') - before) * 1024";
    let growth = |text: &str| {
        Rig::new(&[]).call(&["EVAL", GROWTH, "0", &text.chars().rev().collect::<String>()])
    };
    assert_ne!(growth("any other text"), "0");
    for text in [
        "C stack overflow",
        "error in error handling",
        "cannot resume non-suspended coroutine",
    ] {
        assert_eq!(growth(text), "0", "{text}");
    }
}

/// Returns the script's client and another, which has been told that the server is busy.
fn start_slow(server: &Process, script: &str) -> (Client, Client) {
    let mut runner = server.connect();
    let mut other = server.connect();
    runner.send(&encode(&["EVAL", script, "0"]));
    eventually(script, || {
        other.ask("PING").to_string().starts_with("-BUSY")
    });
    (runner, other)
}

#[test]
fn a_flush_that_ends_during_a_slow_script_is_answered() {
    let server = Process::reddle(&[
        "--busy-reply-threshold",
        "5",
        "--enable-debug-command",
        "yes",
    ]);
    let mut flusher = server.connect();
    let mut runner = server.connect();
    flusher.ask("DEBUG POPULATE 300000");
    flusher.send(b"FLUSHALL SYNC\r\n");
    eventually("it has begun", || runner.ask("DBSIZE") == "0");
    runner.send(&encode(&["EVAL", "while true do end", "0"]));
    assert_eq!(flusher.reply(), "OK");
}

#[test]
fn no_loop_survives_a_kill() {
    let server = Process::reddle(&["--busy-reply-threshold", "5"]);
    for body in [
        "spin()",
        "while true do pcall(spin) end",
        "while true do xpcall(spin, spin) end",
        "while true do coroutine.resume(coroutine.create(spin)) end",
        "while true do load(spin) end",
        "('a'):rep(99):find(('a*'):rep(30) .. 'b')",
    ] {
        let (mut runner, mut other) = start_slow(
            &server,
            &format!("local function spin() while true do end end {body}"),
        );
        assert_eq!(other.ask("SCRIPT KILL"), "OK");
        assert!(
            runner.reply().to_string().contains("killed by user"),
            "{body}"
        );
        assert_eq!(other.ask("PING"), "PONG");
    }
}

#[test]
fn a_script_that_has_written_ends_only_with_the_server_and_is_not_logged() {
    let mut server = Process::reddle(&["--busy-reply-threshold", "5", "--appendonly", "yes"]);
    server.connect().ask("SET earlier 1");
    let (_runner, mut other) =
        start_slow(&server, "redis.call('set', 'half', 1) while true do end");
    assert!(
        other
            .ask("SCRIPT KILL")
            .to_string()
            .starts_with("-UNKILLABLE")
    );
    assert!(other.ask("SHUTDOWN").to_string().starts_with("-BUSY"));
    other.send(&encode(&["SHUTDOWN", "NOSAVE"]));
    assert!(server.exit_status().success());
    let log = std::fs::read(server.path("appendonlydir/appendonly.aof.1.incr.aof")).unwrap();
    let log = String::from_utf8_lossy(&log);
    assert!(log.contains("earlier") && !log.contains("half"), "{log}");
}

#[test]
fn libraries_and_effects_come_back_from_each_kind_of_file() {
    const LIBRARY: &str = "#!lua name=l\nredis.register_function('f', function() \
        redis.set_repl(redis.REPL_REPLICA) redis.call('incr', 'unlogged') \
        redis.set_repl(redis.REPL_ALL) return redis.call('incr', 'n') end)";
    for (logs, unlogged) in [("yes", "nil"), ("no", "\"1\"")] {
        let disk = SimulatedDisk::default();
        let settings = ["--appendonly", logs];
        let mut rig = Rig::on(&disk, &settings).unwrap();
        rig.call(&["FUNCTION", "LOAD", LIBRARY]);
        assert_eq!([rig.ask("FCALL f 0"), rig.ask("SAVE")], ["1", "OK"]);
        drop(rig);
        let mut rig = Rig::on(&disk, &settings).unwrap();
        assert_eq!(
            [rig.ask("GET unlogged"), rig.ask("FCALL f 0")],
            [unlogged, "2"]
        );
        let dump = rig.ask("FUNCTION DUMP");
        rig.ask("FUNCTION FLUSH");
        assert_eq!(
            rig.call(&[b"FUNCTION", &b"RESTORE"[..], dump.bytes()]),
            "OK"
        );
        assert_eq!(rig.ask("FCALL f 0"), "3");
    }
}

/// Redis 8.10 refuses a request of the wrong arity here, which would break scripts that ask only
/// about a command.
#[test]
fn a_permission_can_be_checked_without_the_commands_arguments() {
    let script = r#"EVAL "return redis.acl_check_cmd('get')" 0"#;
    assert_eq!(Rig::new(&[]).ask(script), "1");
}

#[test]
fn the_deprecated_functions_can_be_taken_away_from_a_running_server() {
    let mut rig = Rig::new(&[
        "--lua-enable-insecure-api",
        "yes",
        "--enable-protected-configs",
        "yes",
    ]);
    let library = "#!lua name=l\nredis.register_function('f', function() return type(getfenv) end)";
    rig.call(&["FUNCTION", "LOAD", library]);
    let requests = [r#"EVAL "return type(getfenv)" 0"#, "FCALL f 0"];
    for request in requests {
        assert_eq!(rig.ask(request).text(), "function");
    }
    assert_eq!(rig.ask("CONFIG SET lua-enable-insecure-api no"), "OK");
    for request in requests {
        assert!(
            rig.ask(request)
                .to_string()
                .contains("nonexistent global variable 'getfenv'")
        );
    }
}
