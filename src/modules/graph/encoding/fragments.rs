//! A graph that FalkorDB has spread over several keys.
//!
//! Beyond 100,000 entities it saves the rest under keys of the type `graphmeta`, which come in any order.
//! Each is loaded as it is, and so is the graph's own key. FalkorDB also saves auxiliary data after the
//! last key, and at that point the graphs are put together and the other keys are removed.

use std::mem;

use super::load::{Contents, Loaded, load};
use super::stream::Reader;
use super::{Checked, NEWEST_VERSION, TYPE_NAME, WRITTEN_VERSION, require};
use crate::collections::IsSparse;
use crate::keyspace::values::{BadEncoding, Boxed, Decoder, Encoder, ModuleValue, TypeName, View};
use crate::keyspace::{AuxField, AuxFields, AuxMoment, AuxType, Db, Digest, Event, ModuleState};
use crate::modules::graph::IndexMap;
use crate::modules::graph::stored::Stored;

pub const ASSEMBLY: AuxType = AuxType {
    name: TYPE_NAME,
    newest_version: NEWEST_VERSION,
    moment: AuxMoment::AfterKeys,
    save: |_, _| None,
    load: assemble,
    rewrite: |_, _| {},
};

/// One key's share of a graph, just as it was saved.
#[derive(Clone)]
pub struct Fragment {
    pub(super) name: Vec<u8>,
    pub(super) keys: u64,
    pub(super) strings: Vec<AuxField>,
}

/// The keys that have fragments, by the name of their graph.
#[derive(Default)]
struct Unassembled(IndexMap<Vec<u8>, Vec<Vec<u8>>>);

impl Fragment {
    fn strings(&self) -> impl Iterator<Item = &[u8]> {
        self.strings.iter().filter_map(|it| {
            if let AuxField::Bytes(bytes) = it {
                Some(&bytes[..])
            } else {
                None
            }
        })
    }
}

impl ModuleValue for Fragment {
    const NAME: TypeName = TypeName::new("graphmeta");
    const ENCODING_VERSION: u16 = WRITTEN_VERSION;
    const NEWEST_VERSION: u16 = NEWEST_VERSION;
    const STAYS_IN_MEMORY: bool = true;

    fn save(&self, out: &mut dyn Encoder) {
        self.strings().for_each(|string| out.bytes(string));
    }

    fn load(input: &mut dyn Decoder, version: u16) -> Checked<Self> {
        match load(input, version)? {
            Loaded::Fragment(fragment) => Ok(fragment),
            Loaded::Whole(..) => Err(BadEncoding("a part of a graph claims to be all of it")),
        }
    }

    fn digest(&self, digest: &mut Digest) {
        self.strings().for_each(|string| digest.append(string));
    }

    fn heap_bytes(&self, _: usize) -> usize {
        self.strings().map(<[u8]>::len).sum()
    }

    fn allocations(&self) -> usize {
        self.strings.len()
    }

    fn relocate(&mut self, _: usize, _: IsSparse) -> usize {
        0
    }

    fn stored(&mut self, key: &[u8], state: &mut ModuleState) {
        state
            .get_or_default::<Unassembled>()
            .0
            .entry(self.name.clone())
            .or_default()
            .push(key.into());
    }

    fn removed(&self, state: &mut ModuleState) {
        let graphs = &mut state.get_or_default::<Unassembled>().0;
        // A graph that has lost a key can never be whole.
        graphs.swap_remove(&self.name);
    }
}

/// Before the keys, the data is the number of JavaScript libraries and then those. After them, it is 0.
fn assemble(db: &mut Db, fields: &mut AuxFields, _: u16) -> Checked {
    const INCOMPLETE: &str = "some of a graph's keys are missing, or are not in database 0";
    require(
        fields.unsigned()? == 0,
        "it has functions in JavaScript, which reddle cannot run. Remove them with GRAPH.UDF FLUSH",
    )?;
    for keys in mem::take(&mut db.take_module_state::<Unassembled>().0).into_values() {
        let (mut contents, mut home) = (Contents::default(), None);
        for key in &keys {
            let entry = db.stored(key).ok_or(BadEncoding(INCOMPLETE))?;
            let fragment = match Boxed::<Stored>::view(entry) {
                Ok(stored) => {
                    home = Some((key, entry.deadline()));
                    stored.fragment.as_ref()
                }
                Err(_) => Boxed::<Fragment>::view(entry).ok().map(|it| &**it),
            };
            let fragment = fragment
                .filter(|it| it.keys == keys.len() as u64)
                .ok_or(BadEncoding(INCOMPLETE))?;
            contents.read(&mut Reader::new(&mut fragment.strings.iter()))?;
        }
        let (key, deadline) = home.ok_or(BadEncoding(INCOMPLETE))?;
        let mut entry = Boxed::entry(key, Stored::new(contents.build()?));
        entry.set_deadline(deadline);
        for key in &keys {
            db.take(key, Event::Del);
        }
        db.put(entry).keep(None);
    }
    Ok(())
}
