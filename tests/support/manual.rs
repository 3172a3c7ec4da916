//! The code that the manual shows.

use reddle::internals::Rig;

use super::{Link, Value};

/// The first block in this language on the page about testing.
pub fn fixture(language: &str) -> String {
    let page = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/testing.md"))
        .expect("the page");
    let (_, rest) = page
        .split_once(&format!("```{language}\n"))
        .expect("a block in that language");
    rest.split_once("```").expect("the block's end").0.into()
}

/// Sends each request of a page's first session, and compares the reply with the line below it. A `…`
/// there stands for the rest of the reply.
pub fn run_example(page: &str) {
    let (_, rest) = page.split_once("```text\n> ").expect("a session");
    let (example, _) = rest.split_once("\n```").expect("the session's end");
    let mut rig = Rig::new(&[]);
    for step in example.split("\n> ") {
        let (request, shown) = step.split_once('\n').expect("a reply");
        match rig.ask(request) {
            text @ Value::Bulk(_) => assert_eq!(text.text(), shown),
            reply if let Some((start, _)) = shown.split_once('…') => {
                assert!(reply.to_string().starts_with(start), "{reply}");
            }
            reply => assert_eq!(reply, shown),
        }
    }
}
