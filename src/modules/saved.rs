//! An encoder and decoder for the modules' unit tests, which keeps the fields as they are.

use std::collections::VecDeque;

use crate::keyspace::values::{BadEncoding, Decoder, Encoder, ModuleValue};

#[derive(Clone, Debug, PartialEq)]
pub enum Field {
    Unsigned(u64),
    Double(f64),
    Bytes(Vec<u8>),
}

/// The fields of a saved value.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Saved(pub VecDeque<Field>);

impl Saved {
    pub fn of(value: &impl ModuleValue) -> Self {
        let mut saved = Self::default();
        value.save(&mut saved);
        saved
    }

    pub fn with(mut self, index: usize, field: Field) -> Self {
        self.0[index] = field;
        self
    }

    pub fn load<T: ModuleValue>(self) -> Result<T, BadEncoding> {
        self.load_version(T::ENCODING_VERSION)
    }

    pub fn load_version<T: ModuleValue>(mut self, version: u16) -> Result<T, BadEncoding> {
        let value = T::load(&mut self, version)?;
        self.0.is_empty().then_some(value).ok_or(UNEXPECTED)
    }
}

const UNEXPECTED: BadEncoding = BadEncoding("a field is unexpected");

impl Encoder for Saved {
    fn unsigned(&mut self, number: u64) {
        self.0.push_back(Field::Unsigned(number));
    }

    fn double(&mut self, number: f64) {
        self.0.push_back(Field::Double(number));
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.0.push_back(Field::Bytes(bytes.into()));
    }
}

impl Decoder for Saved {
    fn unsigned(&mut self) -> Result<u64, BadEncoding> {
        match self.0.pop_front() {
            Some(Field::Unsigned(number)) => Ok(number),
            _ => Err(UNEXPECTED),
        }
    }

    fn double(&mut self) -> Result<f64, BadEncoding> {
        match self.0.pop_front() {
            Some(Field::Double(number)) => Ok(number),
            _ => Err(UNEXPECTED),
        }
    }

    fn bytes(&mut self) -> Result<Vec<u8>, BadEncoding> {
        match self.0.pop_front() {
            Some(Field::Bytes(bytes)) => Ok(bytes),
            _ => Err(UNEXPECTED),
        }
    }
}
