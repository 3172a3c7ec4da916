//! The table of the `FT.*` commands.

mod config;
mod debug;
mod documents;
mod indexes;
mod info;
mod queries;
mod spelling;
mod totals;
mod vocabulary;

use self::indexes::{Absence, Keeping};
pub use self::info::server_info;
use super::arguments::{lossy, refusal};
use super::{aggregate, hybrid};
use crate::command::prelude::*;
use crate::command::{Flags, Handler};

const DEFINES: &str = "write denyoom";
const DROPS: &str = "write @dangerous";
const READS: &str = "readonly";
/// A client-side cache is not told when the result changes through a key that is not an argument.
const UNCACHED: &str = "dont_cache";

/// The real module spells this error in two ways, and clients match on both.
const UNKNOWN_INDEX: Error = Error::Coded("Unknown index name");
const UNKNOWN_INDEX_CAPITALISED: Error = Error::Coded("Unknown Index name");

pub fn no_such_index(name: &[u8]) -> Error {
    refusal!("{}: no such index", lossy(name))
}

/// The handler of a change that every shard of a cluster makes.
macro_rules! everywhere {
    ($change:expr) => {
        |call, caller| indexes::on_every_shard(call, caller, $change)
    };
}

const CREATE: &str = "index [ON <HASH|JSON>] [PREFIX count prefix [prefix ...]] [FILTER filter] \
    [LANGUAGE default_lang] [LANGUAGE_FIELD lang_attribute] [SCORE default_score] \
    [SCORE_FIELD score_attribute] [PAYLOAD_FIELD payload_attribute] [MAXTEXTFIELDS] \
    [TEMPORARY seconds] [NOOFFSETS] [NOHL] [NOFIELDS] [NOFREQS] [STOPWORDS count [stopword ...]] \
    [SKIPINITIALSCAN] SCHEMA field [AS alias] <TEXT|TAG|NUMERIC|GEO|GEOSHAPE|VECTOR> [option ...]";
const ALTER: &str = "index [SKIPINITIALSCAN] SCHEMA ADD field type [option ...]";
const SEARCH: &str = "index query [NOCONTENT] [VERBATIM] [WITHSCORES] [WITHPAYLOADS] [WITHSORTKEYS] \
    [FILTER numeric_field min max] [GEOFILTER geo_field lon lat radius <M|KM|MI|FT>] \
    [INKEYS count key [key ...]] [INFIELDS count field [field ...]] \
    [RETURN count identifier [identifier ...]] \
    [SUMMARIZE [FIELDS count field [field ...]] [FRAGS num] [LEN fragsize] [SEPARATOR separator]] \
    [HIGHLIGHT [FIELDS count field [field ...]] [TAGS open close]] [SLOP slop] [TIMEOUT timeout] \
    [INORDER] [LANGUAGE language] [EXPANDER expander] [SCORER scorer] [EXPLAINSCORE] \
    [PAYLOAD payload] [SORTBY sortby [ASC|DESC]] [WITHCOUNT] [LIMIT offset num] \
    [PARAMS nargs name value [name value ...]] [DIALECT dialect]";
const AGGREGATE: &str = "index query [VERBATIM] [LOAD count field [field ...]] [TIMEOUT timeout] \
    [GROUPBY nargs property [property ...] [REDUCE function nargs [arg ...] [AS name]]] \
    [SORTBY nargs property [ASC|DESC] [MAX num]] [APPLY expression AS name] [LIMIT offset num] \
    [FILTER filter] [WITHCURSOR [COUNT read_size] [MAXIDLE idle_time]] [WITHCOUNT] [ADDSCORES] \
    [SCORER scorer] [PARAMS nargs name value [name value ...]] [DIALECT dialect]";
const HYBRID: &str = "index SEARCH query [SCORER scorer] [YIELD_SCORE_AS name] VSIM field vector \
    [KNN count K k [EF_RUNTIME ef_runtime]] [RANGE count RADIUS radius [EPSILON epsilon]] \
    [FILTER filter] [YIELD_SCORE_AS name] [COMBINE <RRF|LINEAR> count [option ...]] \
    [LOAD count field [field ...]] [SORTBY nargs property [ASC|DESC]] [LIMIT offset num] \
    [PARAMS nargs name value [name value ...]] [TIMEOUT timeout]";
const ADD: &str = "index docId score [NOSAVE] [REPLACE] [PARTIAL] [NOCREATE] [LANGUAGE language] \
    [PAYLOAD payload] [IF condition] FIELDS field value [field value ...]";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::scattered("ft.create", -5, everywhere!(|call, _| indexes::create(call, Absence::Required)), DEFINES)
        .docs("1.0.0", CREATE, "Creates an index of hashes or JSON documents."),
    Command::scattered("ft._createifnx", -5, everywhere!(|call, _| indexes::create(call, Absence::Hoped)), DEFINES)
        .docs("2.0.0", CREATE, "Creates an index, unless one has its name."),
    Command::scattered("ft.alter", -5, everywhere!(|call, _| indexes::alter(call, Absence::Required)), DEFINES)
        .docs("1.0.0", ALTER, "Adds fields to an index."),
    Command::scattered("ft._alterifnx", -5, everywhere!(|call, _| indexes::alter(call, Absence::Hoped)), DEFINES)
        .docs("2.0.0", ALTER, "Adds fields to an index, unless it has the first."),
    Command::scattered("ft.dropindex", -2, everywhere!(|call, caller| indexes::drop(call, caller, Keeping::UnlessDd, true)), DROPS)
        .docs("2.0.0", "index [DD]", "Drops an index, and with DD its documents."),
    Command::scattered("ft._dropindexifx", -2, everywhere!(|call, caller| indexes::drop(call, caller, Keeping::UnlessDd, false)), DROPS)
        .docs("2.0.0", "index [DD]", "Drops an index, if there is one."),
    Command::scattered("ft.drop", -2, everywhere!(|call, caller| indexes::drop(call, caller, Keeping::IfAsked, true)), DROPS)
        .flag(Flags::DEPRECATED)
        .docs("1.0.0", "index [KEEPDOCS]", "Drops an index and its documents."),
    Command::scattered("ft._dropifx", -2, everywhere!(|call, caller| indexes::drop(call, caller, Keeping::IfAsked, false)), DROPS)
        .flag(Flags::DEPRECATED)
        .docs("2.0.0", "index [KEEPDOCS]", "Drops an index and its documents, if there is one."),
    Command::scattered("ft.aliasadd", 3, everywhere!(|call, _| indexes::add_alias(call, Absence::Required)), DEFINES)
        .docs("1.0.0", "alias index", "Gives an index another name."),
    Command::scattered("ft._aliasaddifnx", 3, everywhere!(|call, _| indexes::add_alias(call, Absence::Hoped)), DEFINES)
        .docs("2.0.0", "alias index", "Gives an index another name, unless that is taken."),
    Command::scattered("ft.aliasupdate", 3, everywhere!(|call, _| indexes::update_alias(call)), DEFINES)
        .docs("1.0.0", "alias index", "Points an alias at an index."),
    Command::scattered("ft.aliasdel", 2, everywhere!(|call, _| indexes::remove_alias(call, true)), "write")
        .docs("1.0.0", "alias", "Removes an alias."),
    Command::scattered("ft._aliasdelifx", 2, everywhere!(|call, _| indexes::remove_alias(call, false)), "write")
        .docs("2.0.0", "alias", "Removes an alias, if there is one."),
    Command::data("ft._list", 1, indexes::list, "readonly @admin")
        .docs("2.0.0", "", "Lists the indexes."),
    Command::scattered("ft.info", 2, info::info, READS)
        .tips(UNCACHED)
        .docs("1.0.0", "index", "Describes an index, with its progress and its failures."),

    Command::scattered("ft.search", -3, queries::search, READS)
        .tips(UNCACHED)
        .docs("1.0.0", SEARCH, "Finds the documents that best match a query."),
    Command::scattered("ft.aggregate", -2, queries::aggregate, READS)
        .tips(UNCACHED)
        .docs("1.1.0", AGGREGATE, "Groups, computes, filters and sorts over the matches of a query."),
    Command::for_caller("ft.cursor", -4, aggregate::cursor, READS)
        .tips(UNCACHED)
        .docs("1.1.0", "<READ|DEL|GC> index cursor_id [COUNT read_size]", "Reads the next rows of an aggregation, or ends it."),
    Command::scattered("ft.hybrid", -7, hybrid::hybrid, READS)
        .tips(UNCACHED)
        .docs("8.4.0", HYBRID, "Fuses the rankings of a text query and a vector query."),
    Command::scattered("ft.profile", -5, queries::profile, READS)
        .tips(UNCACHED)
        .docs("2.2.0", "index <SEARCH|AGGREGATE> [LIMITED] QUERY query [option ...]", "Runs a query, and says where its time went."),
    Command::data("ft.explain", -3, queries::explain, READS)
        .docs("1.0.0", "index query [DIALECT dialect]", "Shows how a query is understood."),
    Command::data("ft.explaincli", -3, queries::explain_in_lines, READS)
        .docs("1.0.0", "index query [DIALECT dialect]", "Shows how a query is understood, line by line."),

    Command::scattered("ft.tagvals", 3, vocabulary::tag_values, "readonly @dangerous")
        .tips(UNCACHED)
        .docs("1.0.0", "index field_name", "Lists the tags that a field has."),
    Command::scattered("ft.synupdate", -4, everywhere!(|call, _| vocabulary::update_synonyms(call)), DEFINES)
        .docs("1.2.0", "index synonym_group_id [SKIPINITIALSCAN] term [term ...]", "Adds words to a group of synonyms."),
    Command::data("ft.syndump", 2, vocabulary::dump_synonyms, READS)
        .docs("1.2.0", "index", "Lists the words that have synonyms, with their groups."),
    Command::data("ft.synadd", -1, |_| Err(Error::Coded("No longer suppoted, use FT.SYNUPDATE")), "write")
        .flag(Flags::DEPRECATED)
        .docs("1.2.0", "", "Is refused, in favour of FT.SYNUPDATE."),
    Command::scattered("ft.dictadd", -3, everywhere!(|call, _| vocabulary::add_words(call)), DEFINES)
        .docs("1.4.0", "dict term [term ...]", "Adds words to a dictionary."),
    Command::scattered("ft.dictdel", -3, everywhere!(|call, _| vocabulary::remove_words(call)), "write")
        .docs("1.4.0", "dict term [term ...]", "Removes words from a dictionary."),
    Command::data("ft.dictdump", 2, vocabulary::dump_words, READS)
        .docs("1.4.0", "dict", "Lists a dictionary's words."),
    Command::scattered("ft.spellcheck", -3, spelling::check, READS)
        .tips(UNCACHED)
        .docs("1.4.0", "index query [DISTANCE distance] [TERMS <INCLUDE|EXCLUDE> dictionary] [DIALECT dialect]", "Suggests corrections for a query's words."),

    Command::data("ft.add", -4, documents::add, DEFINES)
        .keys(Keys::at(2, "RW update"))
        .flag(Flags::DEPRECATED)
        .docs("1.0.0", ADD, "Writes a hash for an index."),
    Command::data("ft.safeadd", -4, documents::add, DEFINES)
        .keys(Keys::at(2, "RW update"))
        .flag(Flags::DEPRECATED)
        .docs("1.0.0", ADD, "Writes a hash for an index."),
    Command::data("ft.del", -3, documents::delete, "write")
        .keys(Keys::at(2, "RM delete"))
        .flag(Flags::DEPRECATED)
        .docs("1.0.0", "index docId [DD]", "Deletes a document's key."),
    Command::data("ft.get", 3, documents::get, READS)
        .keys(Keys::at(2, "RO access"))
        .flag(Flags::DEPRECATED)
        .docs("1.0.0", "index docId", "Gives an indexed hash."),
    Command::data("ft.mget", -3, documents::get_several, READS)
        .keys(Keys::range(2, -1, 1, "RO access"))
        .flag(Flags::DEPRECATED)
        .docs("1.0.0", "index docId [docId ...]", "Gives several indexed hashes."),

    Command::new("ft.config", -3, Handler::Settings(config::config), "@admin @dangerous")
        .flag(Flags::DEPRECATED)
        .docs("1.0.0", "<GET|SET|HELP> option [value]", "Reads or changes a setting, by its name in `loadmodule`."),
    Command::data("ft.debug", -2, debug::debug, "@admin @dangerous")
        .flag(Flags::PROTECTED)
        .docs("1.0.0", "subcommand [argument ...]", "Looks inside an index."),
];
