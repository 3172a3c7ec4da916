//! The code that the manual shows.

/// The first block in this language on the page about testing.
pub fn fixture(language: &str) -> String {
    let page = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/testing.md"))
        .expect("the page");
    let (_, rest) = page
        .split_once(&format!("```{language}\n"))
        .expect("a block in that language");
    rest.split_once("```").expect("the block's end").0.into()
}
