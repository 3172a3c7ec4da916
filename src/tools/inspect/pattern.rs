//! Splitting a key's name into parts, and folding the IDs in each part to `*`.

pub const WILDCARD: char = '*';
/// A longer part is data and not a name, whatever it looks like.
const MAX_PART_BYTES: usize = 80;
const UUID_BYTES: usize = 36;

/// The characters that end a part of a key's name.
#[derive(Clone)]
pub struct Separators([bool; 256]);

impl Separators {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let mut is_separator = [false; 256];
        for byte in text.bytes() {
            if byte == WILDCARD as u8 || !(byte.is_ascii_punctuation() || byte == b' ') {
                return Err("each must be a space, or ASCII punctuation other than *");
            }
            is_separator[usize::from(byte)] = true;
        }
        Ok(Self(is_separator))
    }

    /// Splits off the first part of `name`. Returns the part, and then its separator with the rest
    /// of the name, unless the part is the last.
    pub fn split<'n>(&self, name: &'n [u8]) -> (&'n [u8], Option<(char, &'n [u8])>) {
        match name.iter().position(|&byte| self.0[usize::from(byte)]) {
            Some(end) => (&name[..end], Some((name[end].into(), &name[end + 1..]))),
            None => (name, None),
        }
    }
}

/// Appends `part` to `pattern`, with a `*` for each ID. What is appended is always printable.
pub fn fold_ids(part: &[u8], pattern: &mut String) {
    let is_name = |text: &&str| {
        text.len() <= MAX_PART_BYTES
            && !text.contains(|letter: char| letter == '@' || letter.is_control())
    };
    let Some(mut rest) = str::from_utf8(part).ok().filter(is_name) else {
        return pattern.push(WILDCARD);
    };
    while let Some(first) = rest.chars().next() {
        let word_bytes = match starts_with_uuid(rest.as_bytes()) {
            true => UUID_BYTES,
            false => rest.bytes().take_while(u8::is_ascii_alphanumeric).count(),
        };
        if word_bytes == 0 {
            pattern.push(first);
            rest = &rest[first.len_utf8()..];
            continue;
        }
        let (word, after) = rest.split_at(word_bytes);
        let name = without_id(word);
        pattern.push_str(name);
        if name.len() < word.len() {
            push_wildcard(pattern);
        }
        rest = after;
    }
}

fn starts_with_uuid(text: &[u8]) -> bool {
    let fits = |(place, byte): (usize, &u8)| match place {
        8 | 13 | 18 | 23 => *byte == b'-',
        _ => byte.is_ascii_hexdigit(),
    };
    text.get(..UUID_BYTES)
        .is_some_and(|start| start.iter().enumerate().all(fits))
}

/// What is left of a word without its ID: `user` of `user42`, and nothing of a hash or a token.
fn without_id(word: &str) -> &str {
    let stem = word.trim_end_matches(|letter: char| letter.is_ascii_digit());
    let has_digit_inside = stem.bytes().any(|byte| byte.is_ascii_digit());
    let is_hex = word.len() >= 8 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    let is_token = word.len() >= 12 && has_digit_inside;
    let is_version = stem == "v" && word.len() <= 3;
    if is_hex || is_token || word.len() >= UUID_BYTES {
        return "";
    }
    if is_version { word } else { stem }
}

/// IDs that are joined, as in a date or an IP address, share one wildcard.
fn push_wildcard(pattern: &mut String) {
    let before_joint = pattern.strip_suffix(['-', '.', '_']);
    match before_joint.filter(|before| before.ends_with(WILDCARD)) {
        Some(_) => _ = pattern.pop(),
        None => pattern.push(WILDCARD),
    }
}

#[test]
fn ids_fold_and_names_stay() {
    for (part, folded) in [
        (&b"cart"[..], "cart"),
        (b"12345", "*"),
        (b"{user42}", "{user*}"),
        (b"v2", "v2"),
        (b"i18n", "i18n"),
        (
            b"task-meta-abcdabcd-abcd-4bcd-abcd-abcdabcdabcd",
            "task-meta-*",
        ),
        (b"sess_9f86d081884c7d65", "sess_*"),
        (b"01ARZ3NDEKTSV4RRFFQ69G5FAV", "*"),
        (b"hits.2031-12-31", "hits.*"),
        (b"10.0.0.1", "*"),
        (b"ann@example.com", "*"),
        ("café".as_bytes(), "café"),
        (b"\x1b[2J", "*"),
        (b"\xff", "*"),
        (b"", ""),
    ] {
        let mut pattern = String::new();
        fold_ids(part, &mut pattern);
        assert_eq!(pattern, folded);
    }
}
