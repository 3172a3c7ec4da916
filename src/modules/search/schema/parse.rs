//! The arguments of FT.CREATE and FT.ALTER.

use super::{Field, FieldFlags, Filter, Flags, Kind, MAX_FIELDS, Schema};
use crate::command::{Args, Error, Outcome};
use crate::keyspace::Millis;
use crate::modules::search::analysis::{Language, StopWords};
use crate::modules::search::arguments::{Operands, bad_arguments, lossy, refusal};
use crate::modules::search::shapes::Coordinates;
use crate::modules::search::source::{KeyType, Path};
use crate::modules::search::vector::VectorSpec;
use crate::text::parse_f64;

impl Schema {
    /// Reads what follows the index's name.
    pub fn parse(name: &[u8], args: &mut Args) -> Outcome<Self> {
        let mut schema = Self::new(name);
        // These depend on the type of the keys, which may come after them.
        let [mut filter, mut language, mut score, mut payload] = [None; 4];
        loop {
            match &*args.next_keyword().ok_or(Error::Coded("No schema found"))? {
                b"SCHEMA" => break,
                b"FILTER" => filter = Some(args.operand("FILTER")?),
                b"LANGUAGE_FIELD" => language = Some(args.operand("LANGUAGE_FIELD")?),
                b"SCORE_FIELD" => score = Some(args.operand("SCORE_FIELD")?),
                b"PAYLOAD_FIELD" => payload = Some(args.operand("PAYLOAD_FIELD")?),
                option => schema.take_option(option, args)?,
            }
        }
        let key_type = schema.key_type;
        schema.filter = filter.map(|it| Filter::parse(it, key_type)).transpose()?;
        [
            schema.language_field,
            schema.score_field,
            schema.payload_field,
        ] = [language, score, payload].map(|name| Some(Path::new(name?, key_type)));
        schema.add_fields(parse_fields(args, name, key_type)?)?;
        Ok(schema)
    }

    fn take_option(&mut self, option: &[u8], args: &mut Args) -> Outcome {
        match option {
            b"ON" => {
                let name = args.operand("ON")?;
                let key_type = KeyType::named(name);
                self.key_type =
                    key_type.ok_or_else(|| refusal!("Invalid rule type: {}", lossy(name)))?;
            }
            b"PREFIX" => {
                let prefixes = args.list_operand("PREFIX")?;
                if !prefixes.is_empty() {
                    self.prefixes = prefixes.iter().map(|&it| it.into()).collect();
                }
            }
            b"LANGUAGE" => {
                let language = Language::named(args.operand("LANGUAGE")?);
                self.language = language.ok_or(Error::Coded("Invalid language"))?;
                if self.language.needs_segmentation() {
                    return Err(Error::Coded(Language::NO_SEGMENTATION));
                }
            }
            b"SCORE" => {
                let score = parse_f64(args.operand("SCORE")?).filter(|it| (0.0..=1.0).contains(it));
                self.score = score.ok_or(Error::Coded("Invalid score"))?;
            }
            b"TEMPORARY" => {
                let seconds = args.integer_operand("TEMPORARY")?;
                self.idle_limit = (seconds >= 0).then(|| Millis::saturating_mul(seconds, 1000));
            }
            b"STOPWORDS" => {
                self.stop_words = StopWords::new(args.list_operand("STOPWORDS")?.iter().copied());
            }
            b"MAXTEXTFIELDS" => self.flags |= Flags::MAX_TEXT_FIELDS,
            b"SKIPINITIALSCAN" => self.flags |= Flags::SKIPS_INITIAL_SCAN,
            b"NOOFFSETS" => self.flags -= Flags::POSITIONS | Flags::HIGHLIGHTING,
            b"NOHL" => self.flags -= Flags::HIGHLIGHTING,
            b"NOFIELDS" => self.flags -= Flags::FIELDS,
            b"NOFREQS" => self.flags -= Flags::FREQUENCIES,
            // Existing keys are always indexed in the background, and there is always a list of all
            // the documents.
            b"ASYNC" | b"NOSCOREIDX" => {}
            b"INDEXALL" if args.eat("ENABLE") || args.eat("DISABLE") => {}
            b"INDEXALL" => return Err(bad_arguments("INDEXALL", "use ENABLE or DISABLE")),
            _ => return Err(refusal!("Unknown argument `{}`", lossy(args.previous()))),
        }
        Ok(())
    }
}

/// Reads fields up to the end of the command.
pub fn parse_fields(args: &mut Args, index: &[u8], key_type: KeyType) -> Outcome<Vec<Field>> {
    if args.is_done() {
        return Err(Error::Coded("Fields arguments are missing"));
    }
    let mut fields = Vec::new();
    // One field too many is enough for the schema to refuse them.
    while fields.len() <= MAX_FIELDS
        && let Some(path) = args.optional()
    {
        let name = match args.eat("AS") {
            true => args
                .optional()
                .ok_or(Error::Coded("AS requires an argument"))?,
            false => path,
        };
        let path = Path::new(path, key_type);
        if path.is_invalid_for(key_type) {
            let text = "Invalid JSONPath '{}' in attribute '{}' in index '{}'";
            return Err(Error::quoting(text, &[path.text(), name, index]));
        }
        fields.push(parse_field(name, path, args, key_type)?);
    }
    Ok(fields)
}

fn parse_field(name: &[u8], path: Path, args: &mut Args, key_type: KeyType) -> Outcome<Field> {
    let shown = lossy(name);
    let mut flags = FieldFlags::empty();
    let keyword = args.next_keyword();
    let kind = match &*keyword.ok_or_else(|| refusal!("Field `{shown}` does not have a type"))? {
        b"TEXT" => parse_text(args, &mut flags)?,
        b"TAG" => parse_tag(args, &mut flags, key_type)?,
        b"NUMERIC" => Kind::Numeric,
        b"GEO" => Kind::Geo,
        b"GEOSHAPE" if args.eat("FLAT") => Kind::Shape(Coordinates::Flat),
        b"GEOSHAPE" => {
            args.eat("SPHERICAL");
            Kind::Shape(Coordinates::Spherical)
        }
        b"VECTOR" => {
            let mut spec = VectorSpec::parse(args)?;
            spec.set_multi_valued(path.may_match_several());
            Kind::Vector(spec)
        }
        _ => return Err(refusal!("Invalid field type for field `{shown}`")),
    };
    let allowed = match kind {
        Kind::Vector(_) => FieldFlags::INDEXMISSING,
        Kind::Shape(_) => FieldFlags::INDEXMISSING | FieldFlags::NOINDEX,
        _ => FieldFlags::INDEXMISSING | FieldFlags::NOINDEX | FieldFlags::SORTABLE,
    };
    while let Some(flag) = take_flag(args, allowed) {
        flags |= flag;
        let is_exact = key_type == KeyType::Json
            || matches!(
                kind,
                Kind::Numeric
                    | Kind::Tag {
                        is_case_sensitive: true,
                        ..
                    }
            );
        if flag == FieldFlags::SORTABLE && (args.eat("UNF") || is_exact) {
            flags |= FieldFlags::UNF;
        }
    }
    if flags.contains(FieldFlags::NOINDEX | FieldFlags::INDEXMISSING) {
        return Err(refusal!(
            "'Field `{shown}` cannot be defined with both `NOINDEX` and `INDEXMISSING`'"
        ));
    }
    Ok(Field {
        name: name.into(),
        path,
        kind,
        flags,
    })
}

/// Takes the next word if it names one of the `allowed` flags.
fn take_flag(args: &mut Args, allowed: FieldFlags) -> Option<FieldFlags> {
    let mut flags = allowed.iter_names();
    flags.find_map(|(name, flag)| args.eat(name).then_some(flag))
}

const OF_TERMS: FieldFlags = FieldFlags::WITHSUFFIXTRIE
    .union(FieldFlags::INDEXEMPTY)
    .union(FieldFlags::INDEXMISSING);

fn parse_text(args: &mut Args, flags: &mut FieldFlags) -> Outcome<Kind> {
    const MATCHERS: [&[u8]; 4] = [b"dm:en", b"dm:fr", b"dm:pt", b"dm:es"];
    let mut weight = 1.0;
    loop {
        if args.eat("WEIGHT") {
            weight = args.float_operand("weight")?;
        } else if args.eat("PHONETIC") {
            let matcher = args.optional();
            if !MATCHERS.contains(&matcher.ok_or(Error::Coded("PHONETIC requires an argument"))?) {
                return Err(Error::Coded(
                    "Matcher Format: <2 chars algorithm>:<2 chars language>. Support algorithms: \
                     double metaphone (dm). Supported languages: English (en), French (fr), \
                     Portuguese (pt) and Spanish (es)",
                ));
            }
            *flags |= FieldFlags::PHONETIC;
        } else if let Some(flag) = take_flag(args, OF_TERMS | FieldFlags::NOSTEM) {
            *flags |= flag;
        } else {
            return Ok(Kind::text(weight, *flags));
        }
    }
}

fn parse_tag(args: &mut Args, flags: &mut FieldFlags, key_type: KeyType) -> Outcome<Kind> {
    // JSON has arrays for several tags.
    let mut separator = (key_type == KeyType::Hash).then_some(b',');
    let mut is_case_sensitive = false;
    loop {
        if args.eat("SEPARATOR") {
            separator = match args.optional() {
                Some(&[byte]) => Some(byte),
                Some(word) => {
                    let word = lossy(word);
                    return Err(refusal!(
                        "Tag separator must be a single character. Got `{word}`"
                    ));
                }
                None => return Err(Error::Coded("SEPARATOR requires an argument")),
            };
        } else if args.eat("CASESENSITIVE") {
            is_case_sensitive = true;
        } else if let Some(flag) = take_flag(args, OF_TERMS) {
            *flags |= flag;
        } else {
            return Ok(Kind::Tag {
                separator,
                is_case_sensitive,
            });
        }
    }
}
