//! Which words of a request must not be shown to anyone who watches the server.

use crate::command::Keyword;
use crate::config::find_setting;

const HIDDEN: &[u8] = b"(redacted)";

/// The request with its secrets replaced. It need not be well formed, since a mistake gives away as much.
pub fn redacted<'a>(words: &[&'a [u8]]) -> Vec<&'a [u8]> {
    let keyword = |at: usize| Keyword::new(words.get(at).copied().unwrap_or_default());
    // Some commands have another one as their arguments.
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
    let show = |(at, &word)| {
        let secrets_after = match (&*name, &*subcommand, &*keyword(at)) {
            _ if at < start => 0,
            (b"AUTH", ..) => words.len(),
            (b"ACL", b"SETUSER" | b"GETUSER" | b"DELUSER", _) if at > start => words.len(),
            (b"HELLO", _, b"AUTH") | (b"MIGRATE", _, b"AUTH2") => 2,
            (b"MIGRATE", _, b"AUTH") | (b"SENTINEL", _, b"AUTH-PASS" | b"SENTINEL-PASS") => 1,
            (b"CONFIG", b"SET", _) => find_setting(word)
                .is_some_and(|setting| setting.secret)
                .into(),
            _ => 0,
        };
        let is_hidden = at < hidden_until;
        hidden_until = hidden_until.max(at + 1 + secrets_after);
        if is_hidden { HIDDEN } else { word }
    };
    words.iter().enumerate().map(show).collect()
}
