//! The catalog in a snapshot, and as commands for an AOF.

use super::Catalog;
use crate::keyspace::values::{BadEncoding, Decoder, Emit, Encoder, TypeName};
use crate::keyspace::{AuxField, AuxFields, AuxMoment, AuxType, Db, ModuleState};
use crate::modules::search::index::{Index, Scan};
use crate::modules::search::schema::{NEWEST_VERSION, Schema, read_name, write_name};
use crate::resp::Word;

/// The number of indexes, and then each one's schema and its counted aliases.
pub const INDEXES: AuxType = AuxType {
    name: TypeName::new("ft_index0"),
    newest_version: NEWEST_VERSION,
    moment: AuxMoment::BeforeKeys,
    save: save_indexes,
    load: |db, input, version| edit(db, |catalog, db| load_indexes(catalog, db, input, version)),
    rewrite: rewrite_indexes,
};

/// The number of dictionaries, and then each one's name and its counted words, each with a score.
pub const DICTIONARIES: AuxType = AuxType {
    name: TypeName::new("scdtype00"),
    newest_version: 1,
    moment: AuxMoment::AfterKeys,
    save: save_dictionaries,
    load: load_dictionaries,
    rewrite: rewrite_dictionaries,
};

type Loaded = Result<(), BadEncoding>;

fn edit(db: &mut Db, load: impl FnOnce(&mut Catalog, &mut Db) -> Loaded) -> Loaded {
    let mut catalog: Box<Catalog> = db.take_module_state();
    let loaded = load(&mut catalog, db);
    db.put_back_module_state(catalog);
    loaded
}

fn save_indexes(state: &ModuleState, out: &mut Vec<AuxField>) -> Option<u16> {
    let catalog: &Catalog = state.get()?;
    let version = catalog
        .indexes()
        .map(|it| it.schema.encoding_version())
        .max()?;
    out.unsigned(catalog.indexes.len() as u64);
    for (name, index) in &catalog.indexes {
        index.schema.save(out, version);
        let aliases = catalog.aliases.iter().filter(|(_, target)| *target == name);
        out.unsigned(aliases.clone().count() as u64);
        for (alias, _) in aliases {
            write_name(out, alias);
        }
    }
    Some(version)
}

/// An index or an alias whose name is taken is left out, as in a load on top of other data.
fn load_indexes(catalog: &mut Catalog, db: &mut Db, input: &mut AuxFields, version: u16) -> Loaded {
    for _ in 0..input.unsigned()? {
        let mut index = Index::new(Schema::load(input, version)?, db.now());
        let name = index.schema.name.clone();
        for _ in 0..input.unsigned()? {
            let alias = catalog.aliases.entry(read_name(input)?);
            alias.or_insert_with(|| name.clone());
        }
        if catalog.named(&name).is_none() {
            if db.len() > 0 {
                index.scan = Some(Scan::default());
                catalog.busy.insert(name);
            }
            catalog.add(index, db);
        }
    }
    Ok(())
}

fn rewrite_indexes(state: &ModuleState, emit: Emit) {
    let Some(catalog) = state.get::<Catalog>() else {
        return;
    };
    for (name, index) in &catalog.indexes {
        let (name, words) = (&**name, index.schema.words());
        let mut command: Vec<&dyn Word> = vec![&"FT._CREATEIFNX", &name];
        command.extend(words.iter().map(|word| word as &dyn Word));
        emit(&command);
        for (word, groups) in index.schema.synonyms.iter() {
            for group in groups {
                emit(&[&"FT.SYNUPDATE", &name, &&**group, &"SKIPINITIALSCAN", &word]);
            }
        }
    }
    for (alias, name) in &catalog.aliases {
        emit(&[&"FT.ALIASUPDATE", &&**alias, &&**name]);
    }
}

fn save_dictionaries(state: &ModuleState, out: &mut Vec<AuxField>) -> Option<u16> {
    let dictionaries = &state.get::<Catalog>()?.dictionaries;
    out.unsigned(dictionaries.len() as u64);
    for (name, words) in dictionaries {
        write_name(out, name);
        out.unsigned(words.len() as u64);
        for word in words {
            write_name(out, word);
            out.double(1.0);
        }
    }
    (!dictionaries.is_empty()).then_some(DICTIONARIES.newest_version)
}

fn load_dictionaries(db: &mut Db, input: &mut AuxFields, _: u16) -> Loaded {
    // The real module also saves an empty part before the keys.
    if input.len() == 0 {
        return Ok(());
    }
    edit(db, |catalog, _| {
        for _ in 0..input.unsigned()? {
            let name = read_name(input)?;
            for _ in 0..input.unsigned()? {
                let words = catalog.dictionaries.entry(name.clone()).or_default();
                words.insert(read_name(input)?);
                input.double()?;
            }
        }
        Ok(())
    })
}

fn rewrite_dictionaries(state: &ModuleState, emit: Emit) {
    for (name, words) in state
        .get::<Catalog>()
        .iter()
        .flat_map(|it| &it.dictionaries)
    {
        for word in words {
            emit(&[&"FT.DICTADD", &&**name, &&**word]);
        }
    }
}
