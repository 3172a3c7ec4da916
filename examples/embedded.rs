//! Runs a server inside this program, and lets an hour pass at once: `cargo run --example embedded`.

use std::error::Error;
use std::time::Duration;

use reddle::Embedded;
use redis::TypedCommands;

fn main() -> Result<(), Box<dyn Error>> {
    let server =
        Embedded::with_settings(&[("maxmemory", "64mb"), ("maxmemory-policy", "allkeys-lru")])?;
    println!("Serving at {}", server.url());
    let mut db = redis::Client::open(server.url())?.get_connection()?;

    server.freeze_clock()?;
    db.set_ex("session", "ada", 3600)?;
    for minutes in [30, 60] {
        server.advance_clock(Duration::from_secs(30 * 60))?;
        println!("After {minutes} minutes: {:?}", db.get("session")?);
    }
    Ok(())
}
