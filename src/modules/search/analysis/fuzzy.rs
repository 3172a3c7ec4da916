//! Finding the words of a sorted list that are a few edits from a given one.

use std::ops::ControlFlow;

/// The characters of a word, each with the offset of its end. A byte that is not UTF-8 counts as one.
fn letters(word: &[u8]) -> impl Iterator<Item = (u32, usize)> {
    let mut end = 0;
    let sized = word.utf8_chunks().flat_map(|chunk| {
        let valid = chunk
            .valid()
            .chars()
            .map(|it| (u32::from(it), it.len_utf8()));
        valid.chain(chunk.invalid().iter().map(|&it| (!u32::from(it), 1)))
    });
    sized.map(move |(letter, len)| {
        end += len;
        (letter, end)
    })
}

/// Visits, in order, the words whose Levenshtein distance from `target` is at most `distance`.
///
/// `from` gives the list's words from a given one on. When a prefix is already too far from the
/// target, all the words that share it are skipped with one seek. `visit` is also called for each
/// word that was tried in vain, with `false`, so that it can end a walk that takes too long.
pub fn for_each_near<'a, T, I: Iterator<Item = (T, &'a [u8])>>(
    target: &[u8],
    distance: usize,
    from: impl Fn(&[u8]) -> I,
    mut visit: impl FnMut(T, bool) -> ControlFlow<()>,
) {
    let target: Vec<u32> = letters(target).map(|(letter, _)| letter).collect();
    let mut row = Vec::new();
    let mut words = from(b"");
    while let Some((item, word)) = words.next() {
        let hopeless = hopeless_prefix(&target, word, distance, &mut row);
        if visit(item, hopeless.is_none() && row[target.len()] <= distance).is_break() {
            return;
        }
        // A prefix that ends in the middle of a character says nothing of the words that finish it.
        if let Some(prefix) = hopeless.filter(|it| str::from_utf8(it).is_ok()) {
            let mut after = prefix.to_vec();
            *after.last_mut().expect("a prefix has a letter") += 1;
            words = from(&after);
        }
    }
}

/// The shortest prefix of `word` that no word near the target has. If there is none, `row` is left
/// with the distance of `word` from each prefix of the target.
fn hopeless_prefix<'a>(
    target: &[u32],
    word: &'a [u8],
    distance: usize,
    row: &mut Vec<usize>,
) -> Option<&'a [u8]> {
    row.clear();
    row.extend(0..=target.len());
    for (letter, end) in letters(word) {
        let mut diagonal = row[0];
        row[0] += 1;
        for (at, &wanted) in target.iter().enumerate() {
            let replacing = diagonal + usize::from(letter != wanted);
            diagonal = row[at + 1];
            row[at + 1] = replacing.min(diagonal + 1).min(row[at] + 1);
        }
        if row.iter().all(|&edits| edits > distance) {
            return Some(&word[..end]);
        }
    }
    None
}
