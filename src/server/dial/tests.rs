//! Dialling a real server, and a listener that plays a primary.

use std::io::{IoSlice, Read};
use std::net::TcpListener;
use std::thread;
use std::time::Instant;

use super::*;
use crate::server::Server;
use crate::tls::tests::Folder;

fn dial(host: &str, port: u16, config: &Config) -> io::Result<(Transport, Endpoints)> {
    let mut events = EventLoop::new()?;
    let tls = tls::Context::new(config).unwrap();
    let mut dial = Dialer::default().dial(
        Route {
            host,
            port,
            tls: tls.as_ref(),
        },
        config,
        7,
        &events,
    )?;
    loop {
        let mut ready = Vec::new();
        events.wait(Instant::now(), Some(Duration::from_secs(60)), &mut ready)?;
        assert_eq!(ready[0].token, 7);
        match dial.advance(&events)? {
            Dialled::NotYet(same) => dial = same,
            Dialled::Connected(transport, endpoints) => return Ok((transport, endpoints)),
        }
    }
}

fn listener() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

/// Takes one connection, has it run a command, and returns the reply.
fn play_primary(
    listener: TcpListener,
    tls: tls::Context,
) -> thread::JoinHandle<io::Result<[u8; 9]>> {
    thread::spawn(move || {
        let mut link = rustls::StreamOwned::new(tls.accept().unwrap(), listener.accept()?.0);
        let mut reply = [0; 9];
        link.write_all(b" abc\r\n")?;
        link.read_exact(&mut reply).map(|()| reply)
    })
}

#[test]
fn a_link_dialled_by_name_over_tls_becomes_a_client() {
    let folder = Folder::new();
    let (listener, port) = listener();
    let config = folder.config(&[]);
    let primary = play_primary(listener, tls::Context::new(&config).unwrap().unwrap());
    let (transport, endpoints) = dial("localhost", port, &config).unwrap();

    let flags = [
        "--port 0",
        "--unixsocket s",
        "--save ''",
        "--loglevel nothing",
        "--dir",
    ]
    .map(Into::into);
    let mut server =
        Server::from_arguments(&[&flags[..], &[config.general.dir.into()]].concat()).unwrap();
    server
        .network
        .adopt(transport, endpoints, b"ECHO".to_vec(), &mut server.engine);
    let stopper = server.stopper();
    let running = thread::spawn(move || server.run());
    assert_eq!(&primary.join().unwrap().unwrap(), b"$3\r\nabc\r\n");
    stopper.stop();
    running.join().unwrap().unwrap();
}

#[test]
fn a_server_from_another_authority_is_refused() {
    let (listener, port) = listener();
    let ours = Folder::new();
    let theirs = Folder::new();
    let primary = play_primary(
        listener,
        tls::Context::new(&theirs.config(&[])).unwrap().unwrap(),
    );
    let error = dial("127.0.0.1", port, &ours.config(&[])).err().unwrap();
    assert!(
        error.to_string().contains("invalid peer certificate"),
        "{error}"
    );
    assert!(primary.join().unwrap().is_err());
}

#[cfg(target_os = "linux")]
#[test]
fn a_link_leaves_from_the_source_address() {
    let (listener, port) = listener();
    let mut config = Config::default();
    config.network.bind_source_addr = "127.0.0.9".into();
    let (mut transport, _) = dial("127.0.0.1", port, &config).unwrap();
    assert_eq!(transport.send(&[IoSlice::new(b"hi")]).unwrap().bytes, 2);
    drop(transport);
    let (accepted, from) = listener.accept().unwrap();
    assert_eq!(
        (io::read_to_string(accepted).unwrap(), from.ip().to_string()),
        ("hi".into(), "127.0.0.9".into())
    );
}

#[test]
fn a_port_that_nobody_listens_on_is_an_error() {
    let port = listener().1;
    let error = dial("127.0.0.1", port, &Config::default()).err().unwrap();
    assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
}

#[test]
fn an_abandoned_dial_closes_its_socket() {
    let (listener, port) = listener();
    let events = EventLoop::new().unwrap();
    let route = Route {
        host: "127.0.0.1",
        port,
        tls: None,
    };
    let dial = Dialer::default()
        .dial(route, &Config::default(), 7, &events)
        .unwrap();
    let (accepted, _) = listener.accept().unwrap();
    dial.abandon(&events);
    assert_eq!(io::read_to_string(accepted).unwrap(), "");
}
