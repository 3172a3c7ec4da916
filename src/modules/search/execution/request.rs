//! A query with the options that FT.SEARCH, FT.AGGREGATE and FT.EXPLAIN share.

use super::Scorer;
use crate::command::deadline::Deadline;
use crate::command::{Args, Error, Keyword, Outcome};
use crate::config::syntax::Choice;
use crate::modules::search::analysis::{Form, Language};
use crate::modules::search::arguments::{Operands, lossy, refusal};
use crate::modules::search::expression::Format;
use crate::modules::search::index::{FieldMask, Index};
use crate::modules::search::query::{self, ALL_FIELDS, Expander, Kind, Node, Parameters};
use crate::modules::search::schema::Schema;
use crate::modules::search::settings::{MAX_DIALECT, OnTimeout, Settings};
use crate::modules::search::source::{KeyType, Presentation};
use crate::resp::Reply;
use crate::text::parse_i64;

pub struct Request<'a> {
    pub settings: &'a Settings,
    pub query: &'a [u8],
    pub dialect: u8,
    pub parameters: Parameters<'a>,
    pub scorer: Scorer,
    pub tanh_factor: u32,
    /// What the scorer HAMMING compares with each document's payload.
    pub payload: &'a [u8],
    pub slop: Option<u32>,
    pub is_in_order: bool,
    pub format: Format,
    /// WITHCOUNT or WITHOUTCOUNT, if either was given.
    pub counts: Option<bool>,
    /// Conditions that options put on the results, beside the query.
    pub filters: Vec<Kind>,
    /// In milliseconds. With 0 there is no limit.
    pub timeout: u64,
    has_dialect: bool,
    drops_stop_words: bool,
    is_verbatim: bool,
    language: Option<Language>,
    expansion: Option<Form>,
    fields: &'a [&'a [u8]],
}

impl<'a> Request<'a> {
    pub fn new(query: &'a [u8], settings: &'a Settings) -> Self {
        Self {
            settings,
            query,
            dialect: settings.search_default_dialect,
            parameters: Parameters::default(),
            scorer: settings.search_default_scorer,
            tanh_factor: settings.search_bm25std_tanh_factor,
            payload: b"",
            slop: None,
            is_in_order: false,
            format: Format::String,
            counts: None,
            filters: Vec::new(),
            timeout: settings.search_timeout,
            has_dialect: false,
            drops_stop_words: true,
            is_verbatim: false,
            language: None,
            expansion: None,
            fields: &[],
        }
    }

    /// Takes the operands of the option that was just read, if it is one of the shared ones.
    pub fn take_option(&mut self, option: &[u8], args: &mut Args<'a>) -> Outcome<bool> {
        match option {
            b"VERBATIM" => self.is_verbatim = true,
            b"INORDER" => self.is_in_order = true,
            b"WITHCOUNT" => self.counts = Some(true),
            b"WITHOUTCOUNT" => self.counts = Some(false),
            b"NOSTOPWORDS" => self.drops_stop_words = false,
            b"SLOP" => self.slop = args.integer_operand("SLOP")?.try_into().ok(),
            b"PAYLOAD" => self.payload = args.operand("PAYLOAD")?,
            b"INFIELDS" => self.fields = args.list_operand("INFIELDS")?,
            b"INKEYS" => {
                let keys = args.list_operand("INKEYS")?.iter().map(|key| key.to_vec());
                self.filters.push(Kind::Keys(keys.collect()));
            }
            b"PARAMS" => self.take_parameters(args)?,
            b"DIALECT" => {
                self.dialect = take_dialect(args)?;
                self.has_dialect = true;
            }
            b"TIMEOUT" => {
                let millis = args
                    .optional()
                    .ok_or(Error::Coded("Need argument for TIMEOUT"))?;
                let millis = parse_i64(millis).and_then(|it| it.try_into().ok());
                self.timeout =
                    millis.ok_or(Error::Coded("TIMEOUT requires a non negative integer"))?;
            }
            b"LANGUAGE" => {
                let language = Language::named(args.operand("LANGUAGE")?);
                let language = language.ok_or(Error::Coded("No such language"))?;
                if language.needs_segmentation() {
                    return Err(Error::Coded(Language::NO_SEGMENTATION));
                }
                self.language = Some(language);
            }
            b"SCORER" => {
                let name = args.operand("SCORER")?;
                let scorer = Scorer::WORDS
                    .iter()
                    .find(|it| name.eq_ignore_ascii_case(it.0.as_bytes()));
                self.scorer = scorer
                    .ok_or_else(|| refusal!("No such scorer {}", lossy(name)))?
                    .1;
            }
            b"BM25STD_TANH_FACTOR" => {
                let factor = args.integer_operand("BM25STD_TANH_FACTOR")?.try_into().ok();
                self.tanh_factor = (factor.filter(|it| (1..=10_000).contains(it))).ok_or(
                    Error::Coded("BM25STD_TANH_FACTOR must be between 1 and 10000 inclusive"),
                )?;
            }
            b"EXPANDER" => match &*Keyword::new(args.operand("EXPANDER")?) {
                b"DEFAULT" => self.expansion = None,
                b"SBSTEM" => self.expansion = Some(Form::Stem),
                b"PHONETIC" => self.expansion = Some(Form::Sound),
                b"SYNONYM" => self.expansion = Some(Form::Synonym),
                _ => self.is_verbatim = true,
            },
            b"FORMAT" => {
                let name = args
                    .optional()
                    .ok_or(Error::Coded("Need an argument for FORMAT"))?;
                self.format = match &*Keyword::new(name) {
                    b"STRING" => Format::String,
                    b"EXPAND" => Format::Expand,
                    _ => return Err(refusal!("FORMAT {} is not supported", lossy(name))),
                };
                if self.format == Format::Expand && !self.has_dialect {
                    self.dialect = self.dialect.max(3);
                }
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn take_parameters(&mut self, args: &mut Args<'a>) -> Outcome {
        let words = args.list_operand("PARAMS")?;
        if !self.parameters.is_empty() {
            return Err(Error::Coded(
                "Multiple PARAMS are not allowed. Parameters can be defined only once",
            ));
        }
        let (pairs @ [_, ..], []) = words.as_chunks() else {
            return Err(Error::Coded(
                "Parameters must be specified in PARAM VALUE pairs",
            ));
        };
        for &[name, value] in pairs {
            if self.parameters.insert(name, value).is_some() {
                return Err(refusal!("Duplicate parameter `{}`", lossy(name)));
            }
        }
        Ok(())
    }

    pub fn deadline(&self) -> Deadline {
        Deadline::after(self.timeout)
    }

    /// Whether running out of time is an error, and not a reason to reply with what there is.
    pub fn fails_on_timeout(&self) -> bool {
        self.settings.search_on_timeout == OnTimeout::Fail
    }

    /// Whether the reply counts all the matches, and not only those up to its last.
    pub fn counts_all(&self) -> bool {
        self.counts.unwrap_or(self.dialect < 4)
    }

    /// Checks FORMAT against the dialect, the protocol and the index.
    pub fn presentation(&self, schema: &Schema, reply: &Reply) -> Outcome<Presentation> {
        let has_all_matches = self.dialect >= 3;
        let problem = match self.format {
            Format::Expand if !has_all_matches => "EXPAND format requires dialect 3 or greater",
            Format::Expand if !reply.is_resp3() => "EXPAND format is only supported with RESP3",
            Format::Expand if schema.key_type != KeyType::Json => {
                "EXPAND format is only supported with JSON"
            }
            format => {
                return Ok(Presentation {
                    has_all_matches,
                    format,
                });
            }
        };
        Err(Error::Coded(problem))
    }

    /// The TEXT fields that INFIELDS leaves.
    pub(super) fn field_mask(&self, schema: &Schema) -> FieldMask {
        let masks = self.fields.iter().map(|name| schema.mask_of(name));
        masks.reduce(|all, mask| all | mask).unwrap_or(ALL_FIELDS)
    }

    /// Parses the query, and gives it the filters. Returns `None` if it asks for nothing.
    pub fn parse(&mut self, index: &Index) -> Outcome<Option<Node>> {
        let schema = &index.schema;
        let (dialect, drops_stop_words) = (self.dialect, self.drops_stop_words);
        let query = query::parse(
            self.query,
            dialect,
            drops_stop_words,
            &self.parameters,
            schema,
        )?;
        index.usage.dialects[usize::from(dialect) - 1].set(true);
        let Some(mut node) = query else {
            return Ok(None);
        };
        if !self.is_verbatim {
            let language = self.language.unwrap_or(schema.language);
            let only = self.expansion;
            Expander {
                schema,
                language,
                only,
            }
            .expand(&mut node)?;
        }
        let filters = self.filters.drain(..).map(Node::from);
        Ok(Some(filters.fold(node, Node::filtered_by)))
    }
}

pub fn take_dialect(args: &mut Args) -> Outcome<u8> {
    let word = args
        .optional()
        .ok_or(Error::Coded("Need an argument for DIALECT"))?;
    let dialect = parse_i64(word).filter(|it| (1..=MAX_DIALECT.into()).contains(it));
    let dialect = dialect.map(|it| it as u8);
    dialect
        .ok_or_else(|| refusal!("DIALECT requires a non negative integer >=1 and <= {MAX_DIALECT}"))
}
