//! TLS clients, new certificates and ports, and MIGRATE over TLS.

use std::fs;
use std::io::{self, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::support::process::{REDDLE, eventually, free_port, scratch_folder};
use crate::support::{Client, Link, Process, Value, encode};

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    fn new() -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters
            .distinguished_name
            .push(DnType::CommonName, "authority");
        Self(CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self) -> (rcgen::Certificate, KeyPair) {
        let key = KeyPair::generate().unwrap();
        let mut parameters = CertificateParams::new(["server.test".into()]).unwrap();
        for uri in ["spiffe://test/first", "spiffe://test/second"] {
            parameters
                .subject_alt_names
                .push(rcgen::SanType::URI(uri.try_into().unwrap()));
        }
        parameters
            .distinguished_name
            .push(DnType::CommonName, "holder");
        (parameters.signed_by(&key, &self.0).unwrap(), key)
    }

    fn install(&self, folder: &std::path::Path) {
        let (certificate, key) = self.issue();
        for (name, text) in [
            ("ca.crt", self.0.pem()),
            ("own.crt", certificate.pem()),
            ("own.key", key.serialize_pem()),
        ] {
            fs::write(folder.join(name), text).unwrap();
        }
    }

    /// A server, and its TLS port.
    fn serve(&self, flags: &[&str]) -> (Process, u16) {
        let folder = scratch_folder();
        let port = free_port();
        self.install(folder.path());
        let files = [
            "--tls-cert-file own.crt",
            "--tls-key-file own.key",
            "--tls-ca-cert-file ca.crt",
        ];
        let listen = format!("--tls-port {port}");
        (
            Process::launch(
                || Command::new(REDDLE),
                &[&files, &[&*listen][..], flags].concat(),
                folder,
            ),
            port,
        )
    }

    /// A client that trusts this authority, with a certificate from `issuer`.
    fn connect(&self, port: u16, issuer: Option<&Self>) -> Secure {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        #[expect(deprecated, reason = "ring is the only provider built")]
        let builder = ClientConfig::builder().with_root_certificates(roots);
        let config = match issuer.map(Self::issue) {
            Some((certificate, key)) => builder
                .with_client_auth_cert(
                    vec![certificate.into()],
                    PrivateKeyDer::Pkcs8(key.serialize_der().into()),
                )
                .unwrap(),
            None => builder.with_no_client_auth(),
        };
        let session =
            ClientConnection::new(Arc::new(config), "server.test".try_into().unwrap()).unwrap();
        let socket = Client::connect(("127.0.0.1", port)).unwrap().socket;
        Secure(BufReader::new(StreamOwned::new(session, socket)))
    }
}

struct Secure(BufReader<StreamOwned<ClientConnection, TcpStream>>);

impl Secure {
    fn try_exchange(&mut self, requests: &[u8], count: usize) -> io::Result<Vec<Value>> {
        self.0.get_mut().write_all(requests)?;
        self.0.get_mut().flush()?;
        (0..count).map(|_| Value::read(&mut self.0)).collect()
    }

    fn is_served(&mut self) -> bool {
        self.try_exchange(b"PING\r\n", 1)
            .is_ok_and(|replies| replies[0] == "PONG")
    }
}

impl Link for Secure {
    fn exchange(&mut self, requests: &[u8], count: usize) -> Vec<Value> {
        self.try_exchange(requests, count).unwrap()
    }

    fn wait(&mut self, time: Duration) {
        std::thread::sleep(time);
    }
}

#[test]
fn client_certificates_are_demanded_as_set() {
    let ours = Authority::new();
    let other = Authority::new();
    let (server, port) = ours.serve(&[]);
    for (setting, served) in [
        ("yes", [true, false, false]),
        ("optional", [true, true, false]),
        ("no", [true; 3]),
    ] {
        assert_eq!(
            server
                .connect()
                .call(&["CONFIG", "SET", "tls-auth-clients", setting]),
            "OK"
        );
        let outcomes =
            [Some(&ours), None, Some(&other)].map(|issuer| ours.connect(port, issuer).is_served());
        assert_eq!(outcomes, served, "{setting}");
    }
    assert!(
        server
            .log()
            .contains("Error accepting a client connection: peer sent no certificates")
    );
}

#[test]
fn long_values_and_deep_pipelines_arrive_whole() {
    let authority = Authority::new();
    let (_server, port) = authority.serve(&[]);
    let mut client = authority.connect(port, Some(&authority));
    for len in [1, 16_384, 32_768 - 50, 65_536, 65_537, 9_000_000] {
        let value: String = (0..len)
            .map(|at| char::from(b'a' + (at % 23) as u8))
            .collect();
        let requests = [
            encode(&["SET", "a", &value]),
            encode(&["GET", "a"]),
            encode(&["GET", "a"]),
        ]
        .concat();
        assert!(
            client.exchange(&requests, 3)[1..]
                .iter()
                .all(|reply| reply.text() == value),
            "{len}"
        );
    }
    assert_eq!(
        client.exchange(&b"INCR n\r\n".repeat(50_000), 50_000)[49_999],
        "50000"
    );
}

#[test]
fn replies_are_sent_before_a_goodbye_from_either_side() {
    let authority = Authority::new();
    let (server, port) = authority.serve(&[]);
    server.connect().ask("SETRANGE a 7999999 x");
    for says_quit in [true, false] {
        let mut client = authority.connect(port, Some(&authority));
        let mut replies = Vec::new();
        client.exchange(
            if says_quit {
                b"GET a\r\nQUIT\r\n"
            } else {
                b"GET a\r\nSELECT 0\r\n"
            },
            0,
        );
        if !says_quit {
            client.0.get_mut().conn.send_close_notify();
            client.exchange(b"", 0);
        }
        // This fails unless the server says goodbye too.
        client.0.read_to_end(&mut replies).unwrap();
        assert!(replies.len() > 8_000_000 && replies.ends_with(b"x\r\n+OK\r\n"));
    }
}

#[test]
fn stalled_and_bad_handshakes_hold_nobody_up_and_are_closed() {
    let authority = Authority::new();
    let (server, port) = authority.serve(&[]);
    let mut clients = [&b""[..], b"\x16\x03\x01\x02\x00\x01", b"PING\r\n"].map(|start| {
        let mut client = Client::connect(("127.0.0.1", port)).unwrap();
        client.send(start);
        client
    });
    let mut good = authority.connect(port, Some(&authority));
    assert!(good.is_served());
    assert!(
        clients
            .iter_mut()
            .all(|client| !client.read_until_closed().contains("PONG"))
    );
    assert!(good.is_served());
    eventually("the sessions are gone", || {
        server.connect().figure("connected_clients") == 2
    });
}

#[test]
fn a_site_dials_its_peer_with_tls() {
    let authority = Authority::new();
    let (first, port) = authority.serve(&["--site-id 1"]);
    let (second, _) = authority.serve(&["--site-id 2"]);
    first.connect().ask("SET k v");
    let mut client = second.connect();
    client.ask(&format!(
        "CONFIG SET site-tls yes site-peers 127.0.0.1:{port}"
    ));
    eventually("the key arrives", || client.ask("EXISTS k") == "1");
}

#[test]
fn a_client_beyond_the_limit_is_told_so() {
    let authority = Authority::new();
    let (_server, port) = authority.serve(&["--maxclients 1"]);
    let mut first = authority.connect(port, Some(&authority));
    assert!(first.is_served());
    let refusal = Value::read(&mut authority.connect(port, Some(&authority)).0).unwrap();
    assert_eq!(refusal, "-ERR max number of clients reached");
}

#[test]
fn renewed_certificates_serve_new_clients_and_bad_ones_change_nothing() {
    let old = Authority::new();
    let new = Authority::new();
    let (server, port) = old.serve(&[]);
    let mut early = old.connect(port, Some(&old));
    let refusal = early
        .ask("CONFIG SET hz 50 tls-key-file ca.crt")
        .to_string();
    assert!(
        refusal.contains("'tls-key-file') - Unable to update TLS configuration"),
        "{refusal}"
    );
    assert_eq!(early.ask("CONFIG GET hz"), r#"["hz", "10"]"#);

    new.install(server.folder.path());
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let refusal = early
        .ask(&format!(
            "CONFIG SET tls-port {}",
            taken.local_addr().unwrap().port()
        ))
        .to_string();
    assert!(
        refusal.contains("'tls-port') - Unable to listen on this port"),
        "{refusal}"
    );
    assert!(old.connect(port, Some(&old)).is_served());

    assert_eq!(early.ask("CONFIG SET tls-cert-file own.crt"), "OK");
    assert!(
        new.connect(port, Some(&new)).is_served() && !old.connect(port, Some(&old)).is_served()
    );
    assert_eq!(
        early.ask(&format!("CONFIG SET port {port} tls-port {}", server.port)),
        "OK"
    );
    assert!(new.connect(server.port, Some(&new)).is_served() && early.is_served());
}

#[test]
fn migrate_uses_tls_when_the_cluster_does() {
    let authority = Authority::new();
    let (source, _) = authority.serve(&[]);
    let (target, port) = authority.serve(&[]);
    let mut client = source.connect();
    let migrate = format!("MIGRATE 127.0.0.1 {port} a 0 30000");
    client.ask("SETRANGE a 999999 x");
    assert!(client.ask(&migrate).to_string().starts_with("-IOERR"));
    client.ask("CONFIG SET tls-cluster yes");
    assert_eq!(client.ask(&migrate), "OK");
    assert_eq!(target.connect().ask("STRLEN a"), "1000000");
}

#[test]
fn a_forked_debugger_carries_on_the_session() {
    let authority = Authority::new();
    let (_server, port) = authority.serve(&[]);
    let mut client = authority.connect(port, Some(&authority));
    client.ask("SCRIPT DEBUG YES");
    assert_eq!(
        client.ask("EVAL 'return 7' 0").items()[1],
        "-> 1   return 7"
    );
    assert_eq!(client.exchange(b"continue\r\n", 2), ["[<endsession>]", "7"]);
    assert_eq!(client.0.read_to_end(&mut Vec::new()).unwrap(), 0);
}

#[test]
fn a_certificate_logs_in_the_user_that_it_names() {
    let authority = Authority::new();
    let (server, port) = authority.serve(&["--tls-auth-clients-user CN"]);
    let mut admin = server.connect();
    let connect = || authority.connect(port, Some(&authority));
    assert_eq!(connect().ask("ACL WHOAMI"), r#""default""#);
    assert!(admin.ask("ACL LOG").to_string().contains("holder"));
    assert_eq!(
        admin.ask("ACL SETUSER holder off ~* +@read +acl|whoami"),
        "OK"
    );
    assert_eq!(connect().ask("ACL WHOAMI"), r#""default""#);
    assert_eq!(admin.ask("ACL SETUSER holder on"), "OK");
    let mut holder = connect();
    assert!(holder.ask("SET a 1").to_string().contains("NOPERM"));
    assert_eq!(holder.ask("ACL WHOAMI"), r#""holder""#);
    assert_eq!(admin.ask("CONFIG SET tls-auth-clients-user off"), "OK");
    assert_eq!(connect().ask("ACL WHOAMI"), r#""default""#);
}

#[test]
fn a_certificates_uris_log_in_the_first_user_that_exists() {
    let authority = Authority::new();
    let (server, port) = authority.serve(&["--tls-auth-clients-user URI"]);
    let mut admin = server.connect();
    let whoami = || {
        authority
            .connect(port, Some(&authority))
            .ask("ACL WHOAMI")
            .text()
    };
    admin.ask("ACL SETUSER holder on +acl");
    assert_eq!(whoami(), "default");
    assert_eq!(admin.figure("acl_access_denied_tls_cert"), 1);
    for user in ["spiffe://test/second", "spiffe://test/first"] {
        admin.ask(&format!("ACL SETUSER {user} on +acl"));
        assert_eq!(whoami(), user);
    }
}

#[test]
fn replaced_files_are_taken_up_by_themselves_if_asked() {
    let (server, port) = Authority::new().serve(&["--tls-auto-reload-interval 1"]);
    let next = Authority::new();
    assert!(!next.connect(port, Some(&next)).is_served());
    next.install(server.folder.path());
    eventually("the new certificate is served", || {
        next.connect(port, Some(&next)).is_served()
    });
}

#[test]
fn nodes_meet_only_if_their_certificates_have_the_expected_name() {
    let authority = Authority::new();
    let start = |name: &str| {
        let bus_port = free_port();
        let (server, port) = authority.serve(&[
            "--cluster-enabled yes",
            "--tls-cluster yes",
            "--tls-auth-clients no",
            "--cluster-bus-port-protected-mode yes",
            &format!("--cluster-port {bus_port}"),
            &format!("--tls-expected-peer-name {name}"),
        ]);
        (server, port, bus_port)
    };
    let (wary, port, bus_port) = start("other.test");
    let mut wary = wary.connect();
    // The bus answers a packet that makes no sense by hanging up, and a bad certificate by an alert.
    let is_refused = |issuer| {
        let mut peer = authority.connect(bus_port, issuer);
        let error = peer.try_exchange(&[0; 64], 1).unwrap_err();
        error.to_string().contains("alert")
    };
    assert!(is_refused(Some(&authority)));
    assert!(authority.connect(port, None).is_served());
    assert_eq!(
        wary.ask("CONFIG SET tls-expected-peer-name 'other.test server.test'"),
        "OK"
    );
    assert!(is_refused(None) && !is_refused(Some(&authority)));
    assert!(wary.ask("CONFIG SET tls-cluster no").is_error());

    let (second, ..) = start("server.test");
    second
        .connect()
        .ask(&format!("CLUSTER MEET 127.0.0.1 {port} {bus_port}"));
    eventually("they meet", || {
        wary.ask("CLUSTER INFO")
            .text()
            .contains("cluster_known_nodes:2")
    });
}
