//! The syntaxes of values that many settings share. A syntax that only one setting uses is defined
//! beside that setting's row.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::io;
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::text::{parse_i64, parse_memory};

/// Why a value was refused. It is only ever shown, and clients match on its text, so the wording is
/// Redis's wherever Redis has one.
pub type Invalid = Cow<'static, str>;

pub const WRONG_ARGUMENT_COUNT: &str = "wrong number of arguments";

/// Reads and prints values of type `T`.
pub trait Syntax<T> {
    /// Whether a directive may have any number of arguments. They arrive joined by spaces, just as
    /// CONFIG SET sends them.
    const MANY_WORDS: bool = false;

    /// How many words CONFIG REWRITE puts on each line, for a directive whose lines add up.
    const WORDS_PER_LINE: usize = usize::MAX;

    /// Parses a value. `current` is the value in force, for a text that gives only part of the new
    /// one, such as a relative path.
    fn parse(&self, text: &[u8], current: &T) -> Result<T, Invalid>;

    /// The text that CONFIG GET gives.
    fn print(&self, value: &T) -> Vec<u8>;

    /// The text that CONFIG REWRITE writes, which must parse back to exactly this value. Override
    /// this if [`print`](Self::print) loses information.
    fn write(&self, value: &T) -> Vec<u8> {
        self.print(value)
    }

    /// The accepted values in a few words of Markdown.
    #[cfg(test)]
    fn describe(&self) -> String;
}

pub fn require(condition: bool, otherwise: &'static str) -> Result<(), Invalid> {
    if condition {
        Ok(())
    } else {
        Err(otherwise.into())
    }
}

/// The words of a value. An empty value has none.
pub fn words(text: &[u8]) -> Vec<&[u8]> {
    if text.is_empty() {
        Vec::new()
    } else {
        text.split(|&byte| byte == b' ').collect()
    }
}

pub fn join_words(words: impl IntoIterator<Item = impl ToString>) -> Vec<u8> {
    words
        .into_iter()
        .map(|word| word.to_string())
        .collect::<Vec<_>>()
        .join(" ")
        .into_bytes()
}

/// Parses one word of a many-word value as a number. Unlike [`Number`], it allows a `+` and leading
/// zeros.
pub fn parse_word<T: FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

/// The system's words for an error, without the number that Rust appends.
pub fn os_reason(error: &io::Error) -> Invalid {
    let text = error.to_string();
    text.split_once(" (os error")
        .map_or(text.as_str(), |(reason, _)| reason)
        .to_owned()
        .into()
}

pub struct YesNo;

impl Syntax<bool> for YesNo {
    fn parse(&self, text: &[u8], _: &bool) -> Result<bool, Invalid> {
        match text.to_ascii_lowercase().as_slice() {
            b"yes" => Ok(true),
            b"no" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".into()),
        }
    }

    fn print(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "`yes`, `no`".into()
    }
}

// The limits of the C types in which Redis keeps its settings. They show in error messages.
pub const INT_MIN: i64 = i32::MIN as i64;
pub const INT_MAX: i64 = i32::MAX as i64;
pub const UINT_MAX: i64 = u32::MAX as i64;
pub const LONG_MAX: i64 = i64::MAX;

pub const PORT: Number = integer(0..=65535);

/// A whole number within a range.
pub struct Number {
    notation: Notation,
    /// A value outside this range is an error.
    accepted: RangeInclusive<i64>,
    /// An accepted value is clamped to this range.
    effective: RangeInclusive<i64>,
}

#[derive(PartialEq)]
enum Notation {
    Integer,
    Size,
}

pub const fn integer(accepted: RangeInclusive<i64>) -> Number {
    Number {
        notation: Notation::Integer,
        accepted,
        effective: i64::MIN..=i64::MAX,
    }
}

/// A number of bytes, which may have a unit.
pub const fn size(accepted: RangeInclusive<i64>) -> Number {
    Number {
        notation: Notation::Size,
        ..integer(accepted)
    }
}

impl Number {
    /// Makes the setting silently clamp accepted values to a narrower range.
    pub const fn clamped(self, effective: RangeInclusive<i64>) -> Self {
        Self { effective, ..self }
    }
}

impl<T: TryFrom<i64> + ToString> Syntax<T> for Number {
    fn parse(&self, text: &[u8], _: &T) -> Result<T, Invalid> {
        let out_of_range = || {
            let min = self.accepted.start();
            let max = self.accepted.end();
            Invalid::from(format!(
                "argument must be between {min} and {max} inclusive"
            ))
        };
        // A size has no sign, but a range that goes below zero gives -1 a meaning of its own.
        let is_special = *self.accepted.start() < 0 && text.starts_with(b"-");
        let value = if self.notation == Notation::Size && !is_special {
            let bytes = parse_memory(text).ok_or("argument must be a memory value")?;
            bytes.try_into().map_err(|_| out_of_range())?
        } else {
            parse_i64(text).ok_or("argument couldn't be parsed into an integer")?
        };
        if !self.accepted.contains(&value) {
            return Err(out_of_range());
        }
        value
            .clamp(*self.effective.start(), *self.effective.end())
            .try_into()
            .map_err(|_| out_of_range())
    }

    fn print(&self, value: &T) -> Vec<u8> {
        value.to_string().into_bytes()
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        let min = *self.accepted.start().max(self.effective.start());
        let max = *self.accepted.end().min(self.effective.end());
        match (&self.notation, min, max) {
            (Notation::Size, 0, _) => "size".into(),
            (Notation::Size, ..) => format!("size, {min} or more"),
            (_, INT_MIN, _) => "integer".into(),
            (_, _, INT_MAX..) => format!("{min} or more"),
            _ => format!("{min} to {max}"),
        }
    }
}

/// Any bytes.
pub struct Text;

impl Syntax<Vec<u8>> for Text {
    fn parse(&self, text: &[u8], _: &Vec<u8>) -> Result<Vec<u8>, Invalid> {
        Ok(text.to_vec())
    }

    fn print(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "text".into()
    }
}

/// A path, kept as it was written. Where a path is optional, the empty one means none.
pub struct FilePath;

impl Syntax<PathBuf> for FilePath {
    fn parse(&self, text: &[u8], _: &PathBuf) -> Result<PathBuf, Invalid> {
        Ok(OsStr::from_bytes(text).into())
    }

    fn print(&self, path: &PathBuf) -> Vec<u8> {
        path.as_os_str().as_bytes().to_vec()
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "path".into()
    }
}

impl Syntax<Option<PathBuf>> for FilePath {
    fn parse(&self, text: &[u8], _: &Option<PathBuf>) -> Result<Option<PathBuf>, Invalid> {
        Ok((!text.is_empty()).then(|| OsStr::from_bytes(text).into()))
    }

    fn print(&self, path: &Option<PathBuf>) -> Vec<u8> {
        path.as_ref()
            .map(|path| self.print(path))
            .unwrap_or_default()
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        "path".into()
    }
}

/// Wraps a syntax with a check that the text must pass before it is parsed.
pub struct Checked<S>(pub S, pub fn(&[u8]) -> Result<(), Invalid>);

impl<T, S: Syntax<T>> Syntax<T> for Checked<S> {
    const MANY_WORDS: bool = S::MANY_WORDS;

    fn parse(&self, text: &[u8], current: &T) -> Result<T, Invalid> {
        self.1(text)?;
        self.0.parse(text, current)
    }

    fn print(&self, value: &T) -> Vec<u8> {
        self.0.print(value)
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        self.0.describe()
    }
}

/// Any number of words from a list, each of which stands for some flags.
pub struct AnyOf<F: 'static>(pub &'static [(&'static str, F)]);

impl<F: bitflags::Flags + Copy + PartialEq> Syntax<F> for AnyOf<F> {
    const MANY_WORDS: bool = true;

    fn parse(&self, text: &[u8], _: &F) -> Result<F, Invalid> {
        let mut flags = F::empty();
        for word in text.split(|&byte| byte == b' ') {
            flags.insert(choose(self.0, word)?);
        }
        Ok(flags)
    }

    fn print(&self, flags: &F) -> Vec<u8> {
        if let Some((word, _)) = self.0.iter().find(|(_, choice)| choice == flags) {
            return word.as_bytes().into();
        }
        let is_chosen = |choice: F| !choice.is_empty() && flags.contains(choice);
        let chosen = self.0.iter().filter(|(_, choice)| is_chosen(*choice));
        join_words(chosen.map(|(word, _)| word))
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        format!("any of {}", describe_choices(self.0))
    }
}

/// One word from a list, in any case, for an enum declared by [`choices`].
pub struct OneOf;

pub trait Choice: Copy + 'static {
    const WORDS: &[(&str, Self)];

    fn word(self) -> &'static str;
}

impl<T: Choice> Syntax<T> for OneOf {
    fn parse(&self, text: &[u8], _: &T) -> Result<T, Invalid> {
        choose(T::WORDS, text)
    }

    fn print(&self, value: &T) -> Vec<u8> {
        value.word().into()
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        describe_choices(T::WORDS)
    }
}

pub fn choose<T: Copy>(choices: &[(&str, T)], text: &[u8]) -> Result<T, Invalid> {
    let chosen = choices
        .iter()
        .find(|(word, _)| text.eq_ignore_ascii_case(word.as_bytes()));
    chosen.map(|(_, value)| *value).ok_or_else(|| {
        let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
        format!(
            "argument(s) must be one of the following: {}",
            words.join(", ")
        )
        .into()
    })
}

#[cfg(test)]
pub fn describe_choices<T>(choices: &[(&str, T)]) -> String {
    choices
        .iter()
        .map(|(word, _)| format!("`{word}`"))
        .collect::<Vec<_>>()
        .join(", ")
}

/// Declares an enum with a word, and perhaps synonyms, for each variant.
macro_rules! choices {
    (
        $(#[$attribute:meta])*
        pub enum $name:ident {
            $($(#[$variant_attribute:meta])* $variant:ident = $word:literal $(| $synonym:literal)*,)+
        }
    ) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_attribute])* $variant,)+
        }

        impl $crate::config::syntax::Choice for $name {
            const WORDS: &[(&str, Self)] = &[$(($word, Self::$variant), $(($synonym, Self::$variant),)*)+];

            fn word(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad($crate::config::syntax::Choice::word(*self))
            }
        }
    };
}

pub(crate) use choices;
