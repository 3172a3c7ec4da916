//! Hides passwords and other secrets in the requests that MONITOR and the slow log show.

use crate::command::Keyword;
use crate::config::find_setting;

const HIDDEN: &[u8] = b"(redacted)";

/// The request with its secrets replaced. The request need not be well formed, since a mistyped
/// command gives a password away just as well.
pub fn redacted<'a>(words: &[&'a [u8]]) -> Vec<&'a [u8]> {
    let keyword = |at: usize| Keyword::new(words.get(at).copied().unwrap_or_default());
    // COMMAND GETKEYS and ACL DRYRUN take another request as their arguments. `start` is where the
    // innermost one begins.
    let mut start = 0;
    loop {
        start += match (&*keyword(start), &*keyword(start + 1)) {
            (b"COMMAND", b"GETKEYS" | b"GETKEYSANDFLAGS") => 2,
            (b"ACL", b"DRYRUN") => 3,
            _ => break,
        };
    }
    let name = keyword(start);
    let subcommand = keyword(start + 1);
    let mut hidden_until = 0;
    let mut shown = Vec::with_capacity(words.len());
    for (at, &word) in words.iter().enumerate() {
        // How many of the words after this one are secret.

        let secrets_after = match (&*name, &*subcommand, &*keyword(at)) {
            _ if at < start => 0,
            (b"AUTH", ..) => words.len(),
            (b"ACL", b"SETUSER" | b"GETUSER" | b"DELUSER", _) if at > start => words.len(),
            (b"HELLO", _, b"AUTH") | (b"MIGRATE", _, b"AUTH2") => 2,
            (b"MIGRATE", _, b"AUTH") | (b"SENTINEL", _, b"AUTH-PASS" | b"SENTINEL-PASS") => 1,
            (b"CONFIG", b"SET", _) if find_setting(word).is_some_and(|setting| setting.secret) => 1,
            _ => 0,
        };
        shown.push(if at < hidden_until { HIDDEN } else { word });
        hidden_until = hidden_until.max(at + 1 + secrets_after);
    }
    shown
}
