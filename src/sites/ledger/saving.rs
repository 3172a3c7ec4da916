//! The ledger in a snapshot, where it is an auxiliary field that Redis skips.
//!
//! The backlog is not saved. After a load, a peer that lacks earlier effects gets a merge.

use super::record::Record;
use super::{Ledger, Space, Status, tag};
use crate::keyspace::values::{BadEncoding, Decoder, Emit, TypeName};
use crate::keyspace::{AuxField, AuxFields, AuxMoment, AuxType, Db, ModuleState};
use crate::sites::codec::{Codec, Malformed, put_bytes, take_bytes};

const VERSION: u16 = 0;

pub const AUX_TYPE: AuxType = AuxType {
    name: TypeName::new("reddlsite"),
    newest_version: VERSION,
    moment: AuxMoment::Never,
    save,
    load,
    rewrite,
};

fn save(state: &ModuleState, out: &mut Vec<AuxField>) -> Option<u16> {
    let mut bytes = Vec::new();
    state.get::<Ledger>()?.save(&mut bytes);
    out.push(AuxField::Bytes(bytes));
    Some(VERSION)
}

fn load(db: &mut Db, input: &mut AuxFields, _version: u16) -> Result<(), BadEncoding> {
    let ledger = Ledger::load(&input.bytes()?).map_err(|Malformed(cause)| BadEncoding(cause))?;
    db.take_module_state::<Ledger>();
    db.put_back_module_state(Box::new(ledger));
    Ok(())
}

fn rewrite(state: &ModuleState, emit: Emit) {
    if let Some(ledger) = state.get::<Ledger>() {
        let mut event = vec![tag::SAVED];
        ledger.save(&mut event);
        emit(&[&"SITE", &"APPLY", &event]);
    }
}

impl Ledger {
    fn save(&self, out: &mut Vec<u8>) {
        self.status.put(out);
        for (space, key, record) in self.records.iter() {
            space.put(out);
            put_bytes(key, out);
            record.put(out);
        }
    }

    pub(super) fn load(mut input: &[u8]) -> Result<Self, Malformed> {
        let input = &mut input;
        let mut ledger = Self::default();
        ledger.install_status(Status::take(input)?);
        while !input.is_empty() {
            let (space, key) = (Space::take(input)?, take_bytes(input)?);
            let saved = Record::take(input)?;
            if space > super::DEFINITIONS {
                return Err(Malformed("it has a key in no database"));
            }
            (ledger.records).edit(space, key, true, |record| *record = saved);
        }
        Ok(ledger)
    }
}
