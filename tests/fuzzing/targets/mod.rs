//! What each fuzzer does with an input. Apart from `metrics`, which talks to its own server, none has a socket or a file.
//!
//! This file has what the targets share, and those for the server's own inputs.

mod graphs;
mod modules;

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use reddle::Embedded;
use reddle::internals::{
    Config, Disk, Limits, Network, Parsed, Progress, Rig, Route, SimulatedDisk, SimulatedServer,
    Wires, Words, address_of, decode_lines, glob_match, parse, split_args,
};

pub use self::graphs::*;
pub use self::modules::*;

/// Small thresholds, so that short inputs reach every encoding.
pub const SETTINGS: &str = "--dir / --enable-debug-command yes --proto-max-bulk-len 1mb --databases 2 \
    --hash-max-listpack-entries 4 --set-max-intset-entries 6 --set-max-listpack-entries 4 --zset-max-listpack-entries 4 \
    --list-max-listpack-size 3 --list-compress-depth 1 --stream-node-max-entries 3 --hll-sparse-max-bytes 200";

/// Commands and subcommands that crash on purpose, change the bounds above, run for as long as they like, drop the
/// data, or hold back the checks that follow.
const LEFT_OUT: [&str; 15] = [
    "debug",
    "config",
    "shutdown",
    "eval",
    "eval_ro",
    "script",
    "function",
    "pfselftest",
    "lolwut",
    "acl",
    "replicaof",
    "slaveof",
    "sync",
    "psync",
    "pause",
];

pub fn start(disk: &SimulatedDisk, more: &str) -> Result<Rig, String> {
    Rig::on(
        disk,
        &SETTINGS
            .split_whitespace()
            .chain(more.split_whitespace())
            .collect::<Vec<_>>(),
    )
}

fn fresh() -> Rig {
    start(&SimulatedDisk::default(), "").unwrap()
}

pub fn call(rig: &mut Rig, words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut request = format!("*{}\r\n", words.len()).into_bytes();
    let mut reply = Vec::new();
    for word in words.iter().map(AsRef::as_ref) {
        request.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    rig.feed(&request, &mut reply);
    reply
}

pub fn ask(rig: &mut Rig, line: &str) -> String {
    String::from_utf8_lossy(&call(rig, &line.split(' ').collect::<Vec<_>>())).into()
}

/// At the first zero byte.
fn halves(input: &[u8]) -> (&[u8], &[u8]) {
    input
        .iter()
        .position(|&byte| byte == 0)
        .map_or((input, b""), |at| (&input[..at], &input[at + 1..]))
}

fn disk_with(files: &[(&str, &[u8])]) -> SimulatedDisk {
    let disk = SimulatedDisk::default();
    for (path, bytes) in files {
        disk.create(Path::new(path)).unwrap().write(bytes).unwrap();
    }
    disk
}

fn digest(rig: &mut Rig) -> String {
    rig.as_new_client(|rig| ask(rig, "DEBUG DIGEST"))
}

/// Whatever a server has taken in, it must be able to save and load again.
fn assert_reloads(rig: &mut Rig) {
    rig.advance(Duration::ZERO);
    let before = digest(rig);
    let reload = |rig: &mut Rig, packed_members: usize| {
        for line in [
            &format!("CONFIG SET zset-max-listpack-entries {packed_members}"),
            "DEBUG RELOAD",
        ] {
            assert_eq!(rig.as_new_client(|rig| ask(rig, line)), "+OK\r\n");
        }
    };
    // As in Redis, a score of -0 loses its sign when its set is packed.
    reload(rig, 0);
    assert_eq!(digest(rig), before);
    reload(rig, 4);
}

pub fn requests(input: &[u8]) {
    let read_in_pieces = |piece_len: usize| {
        let mut found = Vec::new();
        let mut buffer = Vec::new();
        let mut progress = Progress::default();
        for piece in input.chunks(piece_len) {
            buffer.extend_from_slice(piece);
            loop {
                let mut words = Words::new();
                let (len, request) =
                    match parse(&buffer, progress, Limits::new(1 << 20), &mut words) {
                        Parsed::Request(len) => {
                            (len, words.iter().map(|word| word.to_vec()).collect())
                        }
                        Parsed::Quoted(len, words) => (len, words),
                        Parsed::Invalid(_) => return found,
                        Parsed::Incomplete(so_far) => {
                            progress = so_far;
                            break;
                        }
                    };
                drop(words);
                found.push(request);
                buffer.drain(..len);
                progress = Progress::default();
            }
        }
        found
    };
    assert_eq!(
        read_in_pieces(1 + input.len() % 7),
        read_in_pieces(usize::MAX)
    );
}

/// Inline requests, 100 ms apart. The log must replay to the same data.
pub fn commands(input: &[u8]) {
    let disk = SimulatedDisk::default();
    let mut rig = start(
        &disk,
        "--appendonly yes --appendfsync always --notify-keyspace-events KEA",
    )
    .unwrap();
    let requests = input.split(|&byte| byte == b'\n').flat_map(split_args);
    for words in requests.filter(|words| !words.is_empty()) {
        let is_named = |name: &&str| {
            words
                .iter()
                .take(2)
                .any(|word| word.eq_ignore_ascii_case(name.as_bytes()))
        };
        if !LEFT_OUT.iter().any(is_named) {
            call(&mut rig, &words);
            rig.advance(Duration::from_millis(100));
        }
        if rig.is_waiting() {
            rig.connect_from("127.0.0.1:50002");
        }
    }
    let before = digest(&mut rig);
    assert_eq!(
        rig.as_new_client(|rig| ask(rig, "DEBUG LOADAOF")),
        "+OK\r\n"
    );
    assert_eq!(digest(&mut rig), before);
    assert_reloads(&mut rig);
}

pub fn snapshot(input: &[u8]) {
    if let Ok(mut rig) = start(&disk_with(&[("/dump.rdb", input)]), "--rdbchecksum no") {
        assert_reloads(&mut rig);
    }
}

/// A payload without its footer. One that is taken is then read and changed as each type.
pub fn restore(input: &[u8]) {
    const USES: &str = "LRANGE k 0 -1,LINSERT k AFTER a b,RPOP k 2,LREM k 0 1,HGETALL k,HSET k a b,HDEL k a,\
        HEXPIRE k 9 FIELDS 1 b,SADD k 1 a,SPOP k 2,ZRANGE k 0 -1 REV,ZINCRBY k 1 a,ZRANGEBYLEX k - +,ZPOPMIN k,\
        XINFO STREAM k FULL,XINFO GROUPS k,XREVRANGE k + -,XADD k * a b,XREADGROUP GROUP g c STREAMS k >,\
        XPENDING k g,XAUTOCLAIM k g d 0 0,XGROUP DELCONSUMER k g c,XDEL k 1,XTRIM k MAXLEN 1,MEMORY USAGE k";
    let mut rig = fresh();
    let mut payload = [input, &12u16.to_le_bytes()].concat();
    payload.extend(crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, &payload).to_le_bytes());
    if call(&mut rig, &[&b"RESTORE"[..], b"k", b"0", &payload]) == b"+OK\r\n" {
        ask(&mut rig, "COPY k untouched");
        USES.split(',')
            .for_each(|line| assert!(!ask(&mut rig, line).is_empty()));
        assert_reloads(&mut rig);
    }
}

/// A manifest, a zero byte, and the commands of a log.
pub fn log(input: &[u8]) {
    let (manifest, commands) = halves(input);
    let disk = disk_with(&[
        ("/log/a.manifest", manifest),
        ("/log/a.1.incr.aof", commands),
    ]);
    let is_left_out = |name: &&str| {
        commands
            .windows(name.len())
            .any(|it| it.eq_ignore_ascii_case(name.as_bytes()))
    };
    if !LEFT_OUT.iter().any(is_left_out)
        && let Ok(mut rig) = start(
            &disk,
            "--appendonly yes --appenddirname log --appendfilename a",
        )
    {
        assert_reloads(&mut rig);
    }
}

pub fn config(input: &[u8]) {
    // `include` would read this machine's files.
    let is_include = |line: &Vec<u8>| {
        split_args(line.trim_ascii()).is_ok_and(|words| {
            words
                .iter()
                .any(|word| word.eq_ignore_ascii_case(b"include"))
        })
    };
    if !decode_lines(input).iter().any(is_include) {
        _ = reddle::internals::load_config(&["-".into()], &mut &*input)
            .map_err(|error| error.to_string());
    }
}

/// Rules that are taken must read back as the same user.
pub fn acl(input: &[u8]) {
    let (mut rig, Ok(rules)) = (fresh(), split_args(input)) else {
        return;
    };
    let mut set_and_list = |rules: &[Vec<u8>]| {
        let words = [&["ACL", "SETUSER", "u", "reset"].map(Vec::from), rules].concat();
        let is_taken = call(&mut rig, &words) == b"+OK\r\n";
        ask(&mut rig, "ACL DRYRUN u SORT a BY b STORE c");
        is_taken.then(|| call(&mut rig, &["ACL", "LIST"]))
    };
    let Some(listed) = set_and_list(&rules) else {
        return;
    };
    let start = listed.windows(7).position(|it| it == b"user u ").unwrap() + 7;
    let words: Vec<_> = listed[start..listed.len() - 2]
        .split(|&byte| byte == b' ')
        .map(Vec::from)
        .collect();
    assert_eq!(
        set_and_list(&words).map(|text| text.escape_ascii().to_string()),
        Some(listed.escape_ascii().to_string())
    );
}

pub fn glob(input: &[u8]) {
    let (pattern, text) = halves(input);
    let escaped: Vec<_> = text.iter().flat_map(|&byte| [b'\\', byte]).collect();
    assert!(glob_match(&escaped, text));
    assert!(
        !glob_match(pattern, text)
            || glob_match(&[b"*", pattern].concat(), &[b"ahead", text].concat())
    );
}

pub fn hyperloglog(input: &[u8]) {
    let mut rig = fresh();
    call(&mut rig, &[b"SET", &b"k"[..], input]);
    for line in [
        "PFCOUNT k",
        "PFDEBUG DECODE k",
        "PFADD k a b c d",
        "PFADD j e",
        "PFCOUNT k j",
        "PFMERGE j k",
        "PFMERGE k j",
        "PFDEBUG GETREG k",
    ] {
        assert!(!ask(&mut rig, line).is_empty());
    }
}

/// A format or pattern, a zero byte, and the data.
pub fn decoders(input: &[u8]) {
    const SCRIPT: &[u8] = b"local format, data = ARGV[1], ARGV[2]
        for _, codec in ipairs { { cjson.decode, cjson.encode }, { cmsgpack.unpack, cmsgpack.pack } } do
            local is_valid, value = pcall(codec[1], data)
            if is_valid then pcall(codec[2], value) end
        end
        pcall(cmsgpack.unpack_limit, data, 2, #format)
        pcall(struct.unpack, format, data)
        pcall(struct.size, format)
        pcall(string.gsub, data:sub(1, 12), format:sub(1, 16), '%1')
        return 1";
    let (format, data) = halves(input);
    assert_eq!(
        call(&mut fresh(), &[b"EVAL", SCRIPT, b"0", format, data]),
        b":1\r\n"
    );
}

/// What a user sends to the script debugger. Scripts must run as usual afterwards.
pub fn debugger(input: &[u8]) {
    const SCRIPT: &str = "redis.call('SET', KEYS[1], ARGV[1])
        local nested = { 1, 'two', { three = 3.5 }, [true] = false }
        nested.itself = nested
        local function double(n)
            redis.debug(n, nested)
            return 2 * n
        end
        for n = 1, 3 do
            nested[n] = coroutine.wrap(double)(n)
            redis.breakpoint()
        end
        return pcall(redis.call, 'LPOP', KEYS[1])";
    let mut rig = start(&SimulatedDisk::default(), "--busy-reply-threshold 20").unwrap();
    ask(&mut rig, "SCRIPT DEBUG SYNC");
    call(&mut rig, &["EVAL", SCRIPT, "1", "k", "v"]);
    assert!(rig.is_waiting());
    rig.debug(input);
    assert_eq!(
        call(&mut rig, &["EVAL", "return redis.call('ECHO', 1 + 1)", "0"]),
        b"$1\r\n2\r\n"
    );
}

/// `nodes.conf`, a zero byte, and what arrives on the bus. What the node then saves must start it again.
pub fn cluster(input: &[u8]) {
    const FLAGS: &[&str] = &[
        "--dir",
        "/",
        "--cluster-enabled",
        "yes",
        "--cluster-node-timeout",
        "500",
    ];
    let (saved, packets) = halves(input);
    let mut network = Network::new(0);
    let disk = disk_with(&[("/nodes.conf", saved)]);
    let Ok(mut server) = SimulatedServer::start(&mut network, 0, &disk, FLAGS) else {
        return;
    };
    let bus = Route {
        host: &address_of(0).to_string(),
        port: 16_379,
        is_encrypted: false,
    };
    let wire = network.at(1).dial(bus, &Config::default());
    network.at(1).send(wire, packets);
    for _ in 0..10 {
        network.advance(Duration::from_millis(150));
        server.turn(&mut network, true);
    }
    server.ask(
        &mut network,
        b"CLUSTER SHARDS\r\nCLUSTER SLOTS\r\nCLUSTER INFO\r\nCLUSTER LINKS\r\nGET a\r\n",
    );
    drop(server);
    SimulatedServer::start(&mut network, 2, &disk, FLAGS).unwrap();
}

/// Has a site dial `node`, which answers with `answer`. The address is fixed, and on the simulated network.
pub fn answer_site(
    site: &mut SimulatedServer,
    network: &mut Network,
    node: usize,
    answer: &[u8],
) -> Vec<u8> {
    network.at(node).listen(6379);
    let request = format!("CONFIG SET site-peers {}:6379\r\n", address_of(node));
    site.ask(network, request.as_bytes());
    let wire = network.at(node).accept(6379).expect("the site has dialled");
    network.at(node).send(wire, answer);
    let mut requests = Vec::new();
    for _ in 0..8 {
        network.advance(Duration::from_millis(100));
        site.turn(network, true);
        _ = network.at(node).receive(wire, &mut requests);
    }
    requests
}

pub fn start_site(
    network: &mut Network,
    node: usize,
    disk: &SimulatedDisk,
    more: &str,
) -> SimulatedServer {
    let flags = format!(
        "{SETTINGS} --protected-mode no --appendonly yes --site-id {} {more}",
        node + 1
    );
    let flags: Vec<_> = flags.split_whitespace().collect();
    SimulatedServer::start(network, node, disk, &flags).expect("its files load")
}

/// What a peer sends a site over its link. The site must then take writes, and start again from its files.
pub fn site_link(input: &[u8]) {
    const WRITES: &[u8] = b"INCR k\r\nLPUSH k a\r\nRPOP k\r\nHINCRBY k a 1\r\nZINCRBY k 1 a\r\n\
        XADD k * a 1\r\nXREADGROUP GROUP g c STREAMS k >\r\nJSON.SET k $.b 1\r\n";
    let (network, disk) = (&mut Network::new(0), &SimulatedDisk::default());
    let mut site = start_site(network, 0, disk, "");
    answer_site(&mut site, network, 1, input);
    site.ask(network, WRITES);
    drop(site);
    let mut site = start_site(network, 0, disk, "");
    let reply = site.ask(network, b"DEBUG RELOAD\r\n");
    assert_eq!(reply.escape_ascii().to_string(), "+OK\\r\\n");
}

pub fn metrics(input: &[u8]) {
    static SERVER: LazyLock<(Embedded, u16)> = LazyLock::new(|| {
        let port = std::net::TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        (
            Embedded::with_settings(&[("metrics-port", &port.to_string())]).unwrap(),
            port,
        )
    });
    let mut socket = TcpStream::connect(("127.0.0.1", SERVER.1)).unwrap();
    let mut response = Vec::new();
    // A refusal may come before all is sent.
    _ = socket
        .write_all(input)
        .and_then(|()| socket.shutdown(Shutdown::Write));
    _ = socket.read_to_end(&mut response);
    assert!(response.is_empty() || response.starts_with(b"HTTP/1.1 "));
}
