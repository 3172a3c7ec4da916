use std::time::Duration;

use redis::TypedCommands;

#[test]
fn a_session_lasts_an_hour() -> Result<(), Box<dyn std::error::Error>> {
    let server = reddle::Embedded::start()?;
    let mut db = redis::Client::open(server.url())?.get_connection()?;

    db.set_ex("session", "ada", 3600)?;
    assert!(db.exists("session")?);
    server.advance_clock(Duration::from_secs(3600))?;
    assert!(!db.exists("session")?);
    Ok(())
}
