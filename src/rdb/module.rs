//! A module's value in an RDB file.
//!
//! It starts with a 64-bit ID, which is the type's packed name above ten bits of encoding version.
//! Then come the fields that the module saved, each after a tag for its kind, and a last tag for the
//! end. The ID and the tags are written as lengths are.

use super::input::{Checked, Damage, Input};
use super::output::Output;
use crate::keyspace::values::{AnyValue, BadEncoding, Decoder, Encoder, ModuleType, TypeName};
use crate::keyspace::{Aux, AuxField, AuxMoment, Entry};

const VERSION_BITS: u32 = 10;

/// Redis's modules save their auxiliary data only for database 0. That of another database goes in
/// an auxiliary field of this name, which Redis skips. Its value is the database's number, and then
/// the data as it would otherwise stand.
pub const AUX_OF_DATABASE: &[u8] = b"reddle-module-aux";

mod tag {
    pub const END: u64 = 0;
    pub const SIGNED: u64 = 1;
    pub const UNSIGNED: u64 = 2;
    pub const FLOAT: u64 = 3;
    pub const DOUBLE: u64 = 4;
    pub const STRING: u64 = 5;
}

pub fn write(out: &mut Output, value: &dyn AnyValue) {
    out.length(value.name().packed() << VERSION_BITS | u64::from(value.encoding_version()));
    value.save(out);
    out.length(tag::END);
}

impl Encoder for Output<'_> {
    fn unsigned(&mut self, number: u64) {
        self.length(tag::UNSIGNED);
        self.length(number);
    }

    fn double(&mut self, number: f64) {
        self.length(tag::DOUBLE);
        Output::bytes(self, &number.to_le_bytes());
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.length(tag::STRING);
        self.string(bytes);
    }
}

pub fn read(input: &mut Input, key: &[u8], types: &[ModuleType]) -> Checked<Entry> {
    let id = input.length()?;
    let version = (id % (1 << VERSION_BITS)) as u16;
    let is_named = |it: &&ModuleType| it.name.packed() == id >> VERSION_BITS;
    let module_type = types.iter().find(is_named).ok_or_else(|| unknown(id))?;
    if version > module_type.newest_version {
        return Err(Damage::ModuleVersion(module_type.name.as_str(), version));
    }
    let mut fields = Fields {
        input,
        damage: None,
    };
    let loaded = (module_type.load)(key, &mut fields, version);
    match loaded.and_then(|entry| fields.read(tag::END, |_| Ok(entry))) {
        Ok(entry) => Ok(entry),
        Err(BadEncoding(cause)) => Err(fields.damage.unwrap_or(Damage::Format(cause))),
    }
}

/// Writes what a module saves beside its keys. Its first field is the moment.
pub fn write_aux(out: &mut Output, aux: &Aux) {
    out.length(aux.name << VERSION_BITS | u64::from(aux.version));
    out.unsigned(aux.moment as u64);
    for field in &aux.fields {
        match field {
            AuxField::Unsigned(number) => out.unsigned(*number),
            AuxField::Double(number) => out.double(*number),
            AuxField::Bytes(bytes) => Encoder::bytes(out, bytes),
        }
    }
    out.length(tag::END);
}

/// Reads what [`write_aux`] wrote. The tags make that possible without the module.
pub fn read_aux(input: &mut Input, db: usize) -> Checked<Aux> {
    let id = input.length()?;
    let mut fields = read_fields(input)?.into_iter();
    let is_after = fields.next() == Some(AuxField::Unsigned(AuxMoment::AfterKeys as u64));
    Ok(Aux {
        db,
        moment: if is_after {
            AuxMoment::AfterKeys
        } else {
            AuxMoment::BeforeKeys
        },
        name: id >> VERSION_BITS,
        version: (id % (1 << VERSION_BITS)) as u16,
        fields: fields.collect(),
    })
}

/// Skips the metadata that modules have attached to a key, which Redis 8.6 and later can save. Each
/// class of metadata says whether it may be lost on a server that lacks its module.
///
/// A class starts with 32 bits: a packed name of four letters, five bits of version, and three flags.
pub fn skip_key_metadata(input: &mut Input) -> Checked<()> {
    const MAY_BE_IGNORED: u32 = 1;
    const NAME_LETTERS: usize = 4;
    for _ in 0..input.count()? {
        let class = u32::from_le_bytes(input.array()?);
        if class & MAY_BE_IGNORED == 0 {
            let mut padded = TypeName::unpack(u64::from(class >> u8::BITS));
            let name = padded.split_off(padded.len() - NAME_LETTERS);
            return Err(Damage::KeyMetadata(name));
        }
        read_fields(input)?;
    }
    Ok(())
}

fn read_fields(input: &mut Input) -> Checked<Vec<AuxField>> {
    let mut fields = Vec::new();
    loop {
        fields.push(match input.length()? {
            tag::END => return Ok(fields),
            tag::SIGNED | tag::UNSIGNED => AuxField::Unsigned(input.length()?),
            tag::FLOAT => AuxField::Double(f32::from_le_bytes(input.array()?).into()),
            tag::DOUBLE => AuxField::Double(f64::from_le_bytes(input.array()?)),
            tag::STRING => AuxField::Bytes(input.owned_string()?),
            _ => return Err(Damage::Format("a module's field is of an unknown kind")),
        });
    }
}

/// The error for a module's data that cannot be read here. The input must be at its ID.
pub fn refusal(input: &mut Input) -> Damage {
    input.length().map_or_else(|damage| damage, unknown)
}

fn unknown(id: u64) -> Damage {
    Damage::Module(TypeName::unpack(id >> VERSION_BITS))
}

/// The [`Decoder`] that a module's `load` reads from.
struct Fields<'i, 'a> {
    input: &'i mut Input<'a>,
    /// The input's own error, which the module sees only as a [`BadEncoding`]. It is kept because a
    /// snapshot that is merely cut short may be read again when more of it has arrived.
    damage: Option<Damage>,
}

impl Fields<'_, '_> {
    fn read<T>(
        &mut self,
        tag: u64,
        read: impl FnOnce(&mut Input) -> Checked<T>,
    ) -> Result<T, BadEncoding> {
        let field = match self.input.length() {
            Ok(found) if found == tag => read(self.input),
            Ok(_) => return Err(BadEncoding("a module's value has an unexpected field")),
            Err(damage) => Err(damage),
        };
        field.map_err(|damage| {
            self.damage = Some(damage);
            BadEncoding("a module's value is unreadable")
        })
    }
}

impl Decoder for Fields<'_, '_> {
    fn unsigned(&mut self) -> Result<u64, BadEncoding> {
        self.read(tag::UNSIGNED, |input| input.length())
    }

    fn double(&mut self) -> Result<f64, BadEncoding> {
        self.read(tag::DOUBLE, |input| input.array().map(f64::from_le_bytes))
    }

    fn bytes(&mut self) -> Result<Vec<u8>, BadEncoding> {
        self.read(tag::STRING, |input| input.owned_string())
    }
}
