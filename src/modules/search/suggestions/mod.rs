//! Dictionaries for auto-completion.
