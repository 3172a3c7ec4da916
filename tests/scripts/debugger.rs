//! SCRIPT DEBUG, beside other clients and the data files.

use std::fs;

use crate::support::debugger::{check_both_modes, start};
use crate::support::process::eventually;
use crate::support::{Link, Process, encode};

#[test]
fn a_session_goes_as_on_the_oracle() {
    check_both_modes(&Process::reddle(&[]));
}

#[test]
fn a_forked_session_leaves_no_trace_and_holds_nobody_up() {
    let server = Process::reddle(&["--appendonly yes", "--save 900 1"]);
    let mut other = server.connect();
    let mut listener = server.connect();
    let members: Vec<_> = (0..1000).map(|nth| format!("m{nth}")).collect();
    for request in [
        &*format!("SADD big {}", members.join(" ")),
        "COPY big spare",
        "UNLINK spare",
        "SAVE",
    ] {
        assert!(!other.ask(request).is_error());
    }
    listener.ask("SUBSCRIBE news");
    let files = || {
        ["dump.rdb", "appendonlydir/appendonly.aof.1.incr.aof"]
            .map(|name| fs::read(server.path(name)).unwrap())
    };
    let before = files();

    let mut client = start(&server, "YES", "return redis.call('dbsize')");
    for request in [
        "r unlink big",
        "r set a 1",
        "r flushall",
        "r publish news copy",
    ] {
        assert!(
            !client.ask(request).to_string().contains("<error>"),
            "{request}"
        );
    }
    for request in ["r migrate 127.0.0.1 1 a 0 1", "r slowlog reset"] {
        assert!(
            client
                .ask(request)
                .to_string()
                .contains("needs SCRIPT DEBUG SYNC"),
            "{request}"
        );
    }
    assert_eq!(other.ask("SCARD big"), "1000");
    assert_eq!(client.ask("c"), "[<endsession>]");
    assert_eq!(client.reply(), "0");
    assert!(files() == before, "the files have changed");
    other.ask("PUBLISH news original");
    assert_eq!(listener.reply().items()[2].text(), "original");
}

#[test]
fn a_sync_session_is_a_slow_script_whose_writes_are_logged_as_one() {
    let server = Process::reddle(&["--appendonly yes", "--busy-reply-threshold 1000"]);
    let mut client = start(
        &server,
        "SYNC",
        "redis.call('set', 'a', 1)\npcall(function()\nreturn 1 end)",
    );
    assert!(
        server
            .connect()
            .ask("GET a")
            .to_string()
            .starts_with("-BUSY")
    );
    client.ask("r set b 2");
    while client.ask("s").items().last().unwrap() != &"-> 3   return 1 end)" {}
    assert_eq!(client.ask("abort"), "[<endsession>]");
    assert!(
        client
            .reply()
            .to_string()
            .starts_with("-ERR script aborted for user request")
    );
    let log = fs::read_to_string(server.path("appendonlydir/appendonly.aof.1.incr.aof")).unwrap();
    let commands: Vec<_> = log
        .lines()
        .filter(|line| ["MULTI", "set", "EXEC"].contains(line))
        .collect();
    assert_eq!(commands, ["MULTI", "set", "set", "EXEC"]);
}

#[test]
fn a_script_whose_user_leaves_runs_to_its_end() {
    let server = Process::reddle(&["--busy-reply-threshold 0"]);
    drop(start(
        &server,
        "SYNC",
        "redis.call('set', 'a', 1)\nredis.breakpoint()\nredis.call('set', 'b', 2)",
    ));
    assert_eq!(server.connect().ask("MGET a b"), r#"["1", "2"]"#);
}

#[test]
fn code_that_never_ends_is_stopped_or_ended() {
    let server = Process::reddle(&["--busy-reply-threshold 50"]);
    let mut client = start(&server, "YES", "while true do end");
    assert_eq!(
        client.ask("c").items()[0],
        "* Stopped at 1, stop reason = timeout reached, infinite loop?"
    );
    assert_eq!(
        client.ask("e while true do pcall(redis.breakpoint) end"),
        "[<endsession>]"
    );
    assert!(
        client
            .reply()
            .to_string()
            .starts_with("-ERR timeout during Lua debugging")
    );
}

#[test]
fn a_collection_in_the_middle_of_a_call_spares_the_frame() {
    let server = Process::reddle(&["--busy-reply-threshold 60000"]);
    let names: Vec<_> = (0..190).map(|nth| format!("a{nth}")).collect();
    let names = names.join(",");
    let tables = ["{}"; 190].join(",");
    let script = format!(
        "local function g() return 1 end\nlocal x = tostring(\ng()\n)\nlocal {names} = {tables}\n\
         collectgarbage() local t = {{}} for i = 1, 20000 do t[i] = {{i}} end\nreturn type(a189)"
    );
    for _ in 0..5 {
        let mut client = start(&server, "SYNC", &script);
        while !client.ask("s").items()[0]
            .text()
            .starts_with("* Stopped at 5")
        {
            (0..3).for_each(|_| assert_eq!(client.ask("e collectgarbage()"), "[<retval> 0]"));
        }
        assert_eq!(
            client.exchange(b"c\r\n", 2),
            ["[<endsession>]", "\"table\""]
        );
    }
}

#[test]
fn a_shutdown_ends_the_sessions() {
    let mut server = Process::reddle(&["--busy-reply-threshold 1000"]);
    let clients = ["YES", "SYNC"].map(|mode| start(&server, mode, "return 1"));
    server.signal(libc::SIGTERM);
    assert!(server.exit_status().success());
    clients
        .into_iter()
        .for_each(|mut client| assert_eq!(client.read_until_closed(), ""));
}

#[test]
fn what_cannot_be_debugged_is_refused_and_not_run() {
    let server = Process::reddle(&[]);
    let mut client = server.connect();
    let write = "EVAL \"redis.call('set', 'a', 1)\" 0";
    let mut sessions: Vec<_> = (0..16).map(|_| start(&server, "YES", "return 1")).collect();
    for (request, reply) in [
        ("SCRIPT DEBUG YES", "OK"),
        (
            write,
            "-ERR The debugger cannot start: 16 scripts are being debugged already",
        ),
        (
            &format!("EVALSHA {} 0", "a".repeat(40)),
            "-ERR Please use EVAL instead of EVALSHA for debugging",
        ),
        ("MULTI", "OK"),
        (write, "QUEUED"),
        (
            "EXEC",
            "[-ERR A script cannot be debugged inside a transaction]",
        ),
        ("EXISTS a", "0"),
    ] {
        assert_eq!(client.ask(request), reply);
    }
    sessions.pop();
    eventually("a place is free", || !client.ask(write).is_error());
}

#[test]
fn requests_may_come_in_one_piece_and_behind_a_pause() {
    let server = Process::reddle(&[]);
    server.connect().ask("CLIENT PAUSE 50 WRITE");
    let requests = b"SCRIPT DEBUG YES\r\nEVAL 'return 7' 0\r\nwhole\r\ncontinue\r\n";
    let replies = server.connect().exchange(requests, 5);
    assert_eq!(replies[2..], ["[-> 1   return 7]", "[<endsession>]", "7"]);
}

#[test]
fn input_and_output_are_bounded() {
    let server = Process::reddle(&["--busy-reply-threshold 60000"]);
    let mut client = start(
        &server,
        "YES",
        "for i = 1, 99 do redis.debug(('x'):rep(2^21)) end\nreturn 1",
    );
    client.ask("maxlen 0");
    let shared = client.ask("e local t = {} for i = 1, 99 do t[i] = t end return t");
    assert_eq!(shared.items()[0].bytes().len(), (1 << 20) + " ...".len());
    assert_eq!(
        client.call(&["r"; 9000]),
        "[<error> Too many arguments for Lua's stack.]"
    );
    client.ask("b 2");
    let lines = client.ask("c");
    assert!(
        lines.items().len() == 19
            && lines.items()[16]
                .text()
                .starts_with("<hint> That is too much")
    );
    client.send(&encode(&["e", "x"])[..11]);
    client.send(b"$9999999\r\n");
    assert_eq!(client.reply(), "[<endsession>]");
    assert!(
        client
            .reply()
            .to_string()
            .starts_with("-ERR protocol error")
    );
}
