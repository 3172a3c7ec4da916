//! What modules keep for a database besides its keys, such as an index.
//!
//! The state is a part of the database, so a flush frees it, and a swap or a staged load moves it.
//! A module builds most of it from its values, each of which is told when it is
//! [`stored`](super::values::ModuleValue::stored) and [`removed`](super::values::ModuleValue::removed).
//! What cannot be built again, such as an index's definition, it saves as [`Aux`].

use std::any::Any;
use std::slice;

use super::Db;
use super::values::{BadEncoding, Decoder, Emit, Encoder, TypeName};

/// At most one value of each Rust type, made when it is first changed.
#[derive(Default)]
pub struct ModuleState(Vec<Box<dyn Any + Send>>);

impl ModuleState {
    pub fn get<S: Any>(&self) -> Option<&S> {
        self.0.iter().find_map(|state| state.downcast_ref())
    }

    pub fn get_or_default<S: Any + Send + Default>(&mut self) -> &mut S {
        if self.get::<S>().is_none() {
            self.0.push(Box::new(S::default()));
        }
        let found = self.0.iter_mut().find_map(|state| state.downcast_mut());
        found.expect("the state was just made")
    }

    pub(super) fn take_or_default<S: Any + Send + Default>(&mut self) -> Box<S> {
        let at = self.0.iter().position(|state| state.is::<S>());
        let state = at.and_then(|at| self.0.swap_remove(at).downcast().ok());
        state.unwrap_or_default()
    }

    pub(super) fn put_back(&mut self, state: Box<dyn Any + Send>) {
        self.0.push(state);
    }
}

/// A kind of data that a module saves for a database, apart from any key. It comes before the keys
/// in a snapshot.
pub struct AuxType {
    pub name: TypeName,
    pub newest_version: u16,
    /// What the real module is told of the data's place in the file, which decides how it reads it.
    pub moment: AuxMoment,
    /// Writes the data and returns its encoding's version, unless there is none. This may run in a
    /// forked child.
    pub save: fn(&ModuleState, &mut Vec<AuxField>) -> Option<u16>,
    /// Reads what `save` wrote. The input is not to be trusted.
    pub load: fn(&mut Db, &mut AuxFields, version: u16) -> Result<(), BadEncoding>,
    /// Emits the commands that rebuild the data, for an AOF that has no RDB preamble and for slot
    /// migration. They must do no harm where the data is there already.
    pub rewrite: fn(&ModuleState, Emit),
}

#[derive(Clone, Copy)]
pub enum AuxMoment {
    BeforeKeys = 1,
    AfterKeys = 2,
    /// No Redis module reads the data, so it is saved where Redis skips it.
    Never = 0,
}

/// What a module has saved for one database: RDB's *module-aux*.
pub struct Aux {
    pub db: usize,
    /// The packed name of its type.
    pub name: u64,
    pub version: u16,
    pub moment: AuxMoment,
    pub fields: Vec<AuxField>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum AuxField {
    /// Signed numbers are written in the same way.
    Unsigned(u64),
    Double(f64),
    Bytes(Vec<u8>),
}

pub type AuxFields<'a> = slice::Iter<'a, AuxField>;

impl Encoder for Vec<AuxField> {
    fn unsigned(&mut self, number: u64) {
        self.push(AuxField::Unsigned(number));
    }

    fn double(&mut self, number: f64) {
        self.push(AuxField::Double(number));
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.push(AuxField::Bytes(bytes.into()));
    }
}

const UNEXPECTED: BadEncoding = BadEncoding("it has an unexpected field");

impl Decoder for AuxFields<'_> {
    fn unsigned(&mut self) -> Result<u64, BadEncoding> {
        match self.next() {
            Some(AuxField::Unsigned(number)) => Ok(*number),
            _ => Err(UNEXPECTED),
        }
    }

    fn double(&mut self) -> Result<f64, BadEncoding> {
        match self.next() {
            Some(AuxField::Double(number)) => Ok(*number),
            _ => Err(UNEXPECTED),
        }
    }

    fn bytes(&mut self) -> Result<Vec<u8>, BadEncoding> {
        match self.next() {
            Some(AuxField::Bytes(bytes)) => Ok(bytes.clone()),
            _ => Err(UNEXPECTED),
        }
    }
}
