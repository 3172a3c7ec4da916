//! Journalling a change that no one command can repeat: the replacement of all the data.

use std::io;

use super::Store;
use crate::aof;
use crate::config::Persistence as Settings;
use crate::keyspace::Entry;
use crate::rdb;
use crate::text::parse_u64;

impl Store {
    /// Journals a flush, and then the commands that rebuild the present data, as part of the running
    /// command's unit. Any Redis can replay those, whereas it would not know the command itself.
    pub fn journal_all_data(&mut self, settings: &Settings) {
        if !self.journal.is_on() {
            return;
        }
        let commands = self.keys_as_commands(settings);
        let mut db = 0;
        self.journal.add_command(db, &[b"FLUSHALL", b"ASYNC"], true);
        let read = aof::read_commands(&commands[..], 0, &mut |item, _| {
            match item {
                aof::Item::Command([b"SELECT", index]) => {
                    db = parse_u64(index).expect("a database's number") as usize;
                }
                aof::Item::Command(words) => self.journal.add_command(db, words, true),
                aof::Item::Timestamp(_) => {}
            }
            Ok(())
        });
        read.expect("the commands were just written");

        // These come as a rewrite, which keeps the running command itself out of the journal.
        let rewrite = &mut self.journal.rewrite;
        rewrite.command("FUNCTION").arg("FLUSH");
        for source in self.libraries.sources() {
            rewrite.command("FUNCTION").arg("LOAD").arg(source);
        }
    }

    /// The keys and the modules' own data, as an AOF's base of commands has them.
    fn keys_as_commands(&self, settings: &Settings) -> Vec<u8> {
        let defaults = Settings::default();
        // The data has been replaced already, so a value must be journalled even if `rdb-version`
        // is too low for it.
        let dump = |entry: &Entry| {
            let payload = rdb::dump(entry, settings).or_else(|_| rdb::dump(entry, &defaults));
            payload.map_err(io::Error::other)
        };
        let mut commands = Vec::new();
        aof::write_as_commands(
            &mut commands,
            &self.keyspace,
            &[],
            &defaults,
            0,
            &dump,
            &|| (),
        )
        .expect("the default settings hold any value, and memory takes any write");
        commands
    }
}
