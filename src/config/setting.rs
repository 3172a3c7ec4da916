//! A row of the settings table, and the macro that declares rows together with their fields.

use std::iter;

use super::Config;
use super::syntax::{Invalid, Syntax};

/// Whether CONFIG SET may change a setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mutability {
    Mutable,
    Immutable,
    /// Only for the clients that `enable-protected-configs` admits.
    Protected,
}

/// Whether the server acts on a setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Support {
    Works,
    /// The setting is checked, kept and reported, but nothing acts on it. The text says why.
    NoEffect(&'static str),
}

/// All that is known about one setting.
pub struct Setting {
    pub name: &'static str,
    pub mutability: Mutability,
    pub support: Support,
    /// The value must stay out of the log and out of error messages.
    pub secret: bool,
    /// CONFIG GET gives the setting only when asked for its exact name.
    pub hidden: bool,
    pub(super) alias: Option<&'static str>,
    /// Repeating the directive adds to its value rather than replacing it.
    pub(super) cumulative: bool,
    valkey_alias: Option<&'static str>,
    /// For a module's setting, what it is called among the arguments of `loadmodule`, now and in
    /// older versions of the module.
    module_arguments: [Option<&'static str>; 2],
    #[cfg(test)]
    doc_comment: &'static str,
    field: &'static dyn AnyField,
}

impl Setting {
    pub fn aliases(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.alias.into_iter().chain(self.valkey_alias)
    }

    /// The name, then the aliases.
    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        iter::once(self.name).chain(self.aliases())
    }

    /// For a module's setting, its names among the arguments of `loadmodule`.
    pub fn module_arguments(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.module_arguments.into_iter().flatten()
    }

    /// Whether `name` is its name or an alias, in any case.
    pub fn is_named(&self, name: &[u8]) -> bool {
        self.names()
            .any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
    }

    /// The setting's value in `config`, as CONFIG GET gives it.
    pub fn value_in(&self, config: &Config) -> Vec<u8> {
        self.field.print(config)
    }

    pub fn is_default_in(&self, config: &Config) -> bool {
        self.value_in(config) == self.field.print_default()
    }

    /// The setting's value in `config`, as CONFIG REWRITE writes it.
    pub(super) fn written_in(&self, config: &Config) -> Vec<u8> {
        self.field.write(config)
    }

    /// How many words of the value go on one line of a config file, or `None` if the value is
    /// always a single word.
    pub(super) fn words_per_line(&self) -> Option<usize> {
        self.field.words_per_line()
    }

    pub(super) fn assign(&self, config: &mut Config, text: &[u8]) -> Result<(), Invalid> {
        self.field.assign(config, text)
    }
}

/// What the reference page says of a setting.
#[cfg(test)]
impl Setting {
    pub fn summary(&self) -> &'static str {
        self.doc_comment.trim()
    }

    /// The values that it takes, in a few words.
    pub fn accepted_values(&self) -> String {
        self.field.describe()
    }

    pub fn default_text(&self) -> String {
        super::lossy(&self.field.print_default())
    }
}

/// The options that may follow the syntax in a row.
impl Setting {
    pub const fn new(
        name: &'static [u8],
        #[cfg(test)] doc_comment: &'static str,
        field: &'static dyn AnyField,
    ) -> Self {
        let Ok(name) = str::from_utf8(name) else {
            panic!("field names are ASCII")
        };
        Self {
            name,
            mutability: Mutability::Mutable,
            support: Support::Works,
            secret: false,
            hidden: false,
            alias: None,
            cumulative: false,
            valkey_alias: None,
            module_arguments: [None; 2],
            #[cfg(test)]
            doc_comment,
            field,
        }
    }

    pub const fn alias(self, alias: &'static str) -> Self {
        Self {
            alias: Some(alias),
            ..self
        }
    }

    /// Adds an alias that only Valkey has. Wildcards in CONFIG GET do not match it, so that they
    /// list the same names as in Redis.
    pub const fn valkey_alias(self, alias: &'static str) -> Self {
        Self {
            valkey_alias: Some(alias),
            ..self
        }
    }

    pub const fn module_argument(self, name: &'static str) -> Self {
        Self {
            module_arguments: [Some(name), self.module_arguments[0]],
            ..self
        }
    }

    pub const fn immutable(self) -> Self {
        Self {
            mutability: Mutability::Immutable,
            ..self
        }
    }

    pub const fn protected(self) -> Self {
        Self {
            mutability: Mutability::Protected,
            ..self
        }
    }

    pub const fn secret(self) -> Self {
        Self {
            secret: true,
            ..self
        }
    }

    pub const fn hidden(self) -> Self {
        Self {
            hidden: true,
            ..self
        }
    }

    pub const fn cumulative(self) -> Self {
        Self {
            cumulative: true,
            ..self
        }
    }

    pub const fn no_effect(self, reason: &'static str) -> Self {
        Self {
            support: Support::NoEffect(reason),
            ..self
        }
    }
}

/// Where a value of type `T` lives in [`Config`], and how it is written.
pub struct Field<T, S> {
    pub get: fn(&Config) -> &T,
    pub get_mut: fn(&mut Config) -> &mut T,
    pub default: fn() -> T,
    pub syntax: S,
}

/// A [`Field`] with its types erased, so that all of them fit one table.
pub trait AnyField: Sync {
    fn assign(&self, config: &mut Config, text: &[u8]) -> Result<(), Invalid>;
    fn print(&self, config: &Config) -> Vec<u8>;
    fn write(&self, config: &Config) -> Vec<u8>;
    fn print_default(&self) -> Vec<u8>;
    #[cfg(test)]
    fn describe(&self) -> String;
    fn words_per_line(&self) -> Option<usize>;
}

impl<T, S: Syntax<T> + Sync> AnyField for Field<T, S> {
    fn assign(&self, config: &mut Config, text: &[u8]) -> Result<(), Invalid> {
        let value = (self.get_mut)(config);
        *value = self.syntax.parse(text, value)?;
        Ok(())
    }

    fn print(&self, config: &Config) -> Vec<u8> {
        self.syntax.print((self.get)(config))
    }

    fn write(&self, config: &Config) -> Vec<u8> {
        self.syntax.write((self.get)(config))
    }

    fn print_default(&self) -> Vec<u8> {
        self.syntax.print(&(self.default)())
    }

    #[cfg(test)]
    fn describe(&self) -> String {
        self.syntax.describe()
    }

    fn words_per_line(&self) -> Option<usize> {
        S::MANY_WORDS.then_some(S::WORDS_PER_LINE)
    }
}

/// Turns a field's name into its setting's name, by replacing `_` with `-`.
pub const fn hyphenate<const LEN: usize>(field: &str) -> [u8; LEN] {
    let mut name = [b'-'; LEN];
    let mut index = 0;
    while index < LEN {
        if field.as_bytes()[index] != b'_' {
            name[index] = field.as_bytes()[index];
        }
        index += 1;
    }
    name
}

/// Declares a struct of settings, its defaults, and its `SETTINGS` rows. A row reads:
///
/// ```text
/// /// The summary.
/// field_name: Type = default, Syntax, option, option(argument);
/// ```
///
/// Fields that are not settings may follow, in an `and { ... }` block. A module's struct is declared
/// as being `in config.modules`.
macro_rules! group {
    (@get $config:ident.modules as $group:ident) => { $config.modules.get::<$group>() };
    (@get $config:ident.$place:ident as $group:ident) => { $config.$place };
    (@get_mut $config:ident.modules as $group:ident) => { $config.modules.get_mut::<$group>() };
    (@get_mut $config:ident.$place:ident as $group:ident) => { $config.$place };
    (@options $setting:expr;) => { $setting };
    (@options $setting:expr; $option:ident $(($argument:expr))?, $($rest:tt)*) => {
        group!(@options $setting.$option($($argument)?); $($rest)*)
    };
    (
        $(#[$attribute:meta])*
        pub struct $group:ident in config.$place:ident {$(
            $(#[doc = $doc:literal])+
            $field:ident: $type:ty = $default:expr, $syntax:expr $(, $option:ident $(($argument:expr))?)*;
        )*}
        $(and {$($(#[$other_attribute:meta])* $other:ident: $other_type:ty,)*})?
    ) => {
        $(#[$attribute])*
        #[derive(Clone, PartialEq)]
        pub struct $group {
            $($(#[doc = $doc])+ pub $field: $type,)*
            $($($(#[$other_attribute])* pub $other: $other_type,)*)?
        }

        impl Default for $group {
            fn default() -> Self {
                Self { $($field: $default,)* $($($other: Default::default(),)*)? }
            }
        }

        pub(super) const SETTINGS: &[$crate::config::Setting] = {
            use $crate::config::setting::{Field, Setting, hyphenate};
            &[$(
                group!(@options Setting::new(
                    &const { hyphenate::<{ stringify!($field).len() }>(stringify!($field)) },
                    #[cfg(test)]
                    concat!($($doc),+),
                    &const {
                        Field::<$type, _> {
                            get: |config| &group!(@get config.$place as $group).$field,
                            get_mut: |config| &mut group!(@get_mut config.$place as $group).$field,
                            default: || $default,
                            syntax: $syntax,
                        }
                    },
                ); $($option $(($argument))?,)*),
            )*]
        };
    };
}

pub(crate) use group;
