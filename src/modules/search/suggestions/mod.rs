//! Dictionaries for auto-completion: the `FT.SUG*` commands. A dictionary is a key's value, and has
//! nothing to do with any index.

mod commands;
mod complete;
mod dictionary;
mod encoding;
#[cfg(test)]
mod tests;

pub use self::commands::COMMANDS;
pub use self::dictionary::Dictionary as Suggestions;
