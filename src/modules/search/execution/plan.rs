//! Turns a query's tree into matchers. A field that the schema lacks, or that has another type than
//! the query takes it for, matches nothing.

use super::matcher::{Kind, Listing, Matcher, STEPS_PER_CALL, Union};
use super::proximity::Proximity;
use super::ranges::{Ranges, Test};
use super::terms::{Family, Role, Term};
use super::{Corpus, Distances, Request, for_each_window};
use crate::command::deadline::Deadline;
use crate::command::{Error, Outcome};
use crate::modules::search::analysis::{Form, lower_case, unescaped};
use crate::modules::search::arguments::{lossy, refusal};
use crate::modules::search::index::{CODED_FIELDS, FieldMask, Index, Lexicon, Structure, TermId};
use crate::modules::search::query::{self, ALL_FIELDS, Node, Reach, VectorQuery, Wording};
use crate::modules::search::schema::{self, FieldFlags, Flags};
use crate::modules::search::shapes::{Relation, Shape};
use crate::modules::search::vector::{Among, QueryOptions};

const NO_EMPTY: Error = Error::Coded(
    "Use `INDEXEMPTY` in field creation in order to index and query for empty strings",
);

pub struct Planner<'a> {
    request: &'a Request<'a>,
    index: &'a Index,
    corpus: Corpus<'a>,
    deadline: &'a Deadline,
    /// The TEXT fields that INFIELDS leaves.
    fields: FieldMask,
    pub distances: Vec<Distances>,
    pub is_truncated: bool,
}

/// Where terms are looked up: in the TEXT fields of a mask, or in a TAG field.
#[derive(Clone, Copy)]
struct Scope<'a> {
    lexicon: &'a Lexicon,
    text_fields: Option<FieldMask>,
}

impl<'a> Planner<'a> {
    pub fn new(request: &'a Request<'a>, corpus: Corpus<'a>, deadline: &'a Deadline) -> Self {
        Self {
            request,
            index: corpus.index(),
            corpus,
            deadline,
            fields: request.field_mask(&corpus.index().schema),
            distances: Vec::new(),
            is_truncated: false,
        }
    }

    pub fn root(&mut self, query: Option<&Node>) -> Outcome<Matcher<'a>> {
        query.map_or(Ok(self.nothing()), |node| self.plan(node))
    }

    fn matcher(&self, kind: Kind<'a>, weight: f64) -> Matcher<'a> {
        Matcher::new(kind, weight, &self.index.documents)
    }

    fn nothing(&self) -> Matcher<'a> {
        self.matcher(Kind::Nothing, 1.0)
    }

    fn plan(&mut self, node: &Node) -> Outcome<Matcher<'a>> {
        use query::Kind as Query;
        if self.deadline.spend(STEPS_PER_CALL).is_err() {
            return Ok(self.nothing());
        }
        let kind = match &node.kind {
            Query::All => Kind::All,
            Query::And(children) | Query::Phrase(children) => {
                return self.intersection(node, children);
            }
            Query::Or(children) => {
                let children = children
                    .iter()
                    .map(|it| self.plan(it))
                    .collect::<Outcome<_>>()?;
                return Ok(self.union(children, node.weight));
            }
            Query::Not(child) => Kind::Not(self.plan(child)?.into()),
            Query::Optional(child) => {
                let mut child = self.plan(child)?;
                child.weight *= node.weight;
                Kind::Optional(child.into())
            }
            Query::Word(word, _) => return self.word(word, node),
            Query::Affix(text, affix) => {
                return Ok(self.family(
                    Family::Affix(text, *affix),
                    self.text_scope(node),
                    node.weight,
                ));
            }
            Query::Pattern(text) => {
                return Ok(self.family(Family::Pattern(text), self.text_scope(node), node.weight));
            }
            Query::Fuzzy(text, edits) => {
                return Ok(self.family(
                    Family::Fuzzy(text, *edits),
                    self.text_scope(node),
                    node.weight,
                ));
            }
            Query::Tags(field, tags) => return self.tags(field, tags, node.weight),
            Query::Range(field, bounds) => {
                self.ranges(field, bounds.interval().map(Test::Interval))
            }
            Query::Circle(field, circle) => self.ranges(field, Some(Test::Area(circle.area()))),
            Query::Shape(field, relation, text) => self.shapes(field, *relation, text)?,
            Query::Vector(query) => self.vectors(query)?,
            Query::Missing(name) => match self.index.field(name) {
                Some((field, index)) if field.flags.contains(FieldFlags::INDEXMISSING) => {
                    Kind::Missing(&index.missing)
                }
                Some(_) => {
                    let name = lossy(name);
                    return Err(refusal!(
                        "'ismissing' requires field '{name}' to be defined with 'INDEXMISSING'"
                    ));
                }
                None => Kind::Nothing,
            },
            Query::Keys(keys) => {
                let mut docs =
                    Vec::from_iter(keys.iter().filter_map(|key| self.index.documents.find(key)));
                docs.sort_unstable();
                docs.dedup();
                Kind::Listed(docs, Listing::Keys)
            }
        };
        Ok(self.matcher(kind, node.weight))
    }

    fn intersection(&mut self, node: &Node, children: &[Node]) -> Outcome<Matcher<'a>> {
        if node.slop.or(self.request.slop).is_some()
            || node.is_in_order.is_some()
            || self.request.is_in_order
        {
            self.check_ordering(node)?;
        }
        let mut children: Vec<_> = children
            .iter()
            .map(|it| self.plan(it))
            .collect::<Outcome<_>>()?;
        if children.is_empty() || children.iter().any(|it| matches!(it.kind, Kind::Nothing)) {
            return Ok(self.nothing());
        }
        if children.len() == 1 && node.weight == 1.0 {
            return Ok(children.remove(0));
        }
        let (slop, is_in_order) = match node.kind {
            query::Kind::Phrase(_) => (Some(0), true),
            _ => (
                node.slop.or(self.request.slop),
                node.is_in_order.unwrap_or(self.request.is_in_order),
            ),
        };
        if !is_in_order {
            children.sort_by_key(|it| it.estimate);
        }
        let proximity = (slop.is_some() || is_in_order).then(|| Proximity {
            slop: slop.unwrap_or(u32::MAX),
            is_in_order,
        });
        Ok(self.matcher(Kind::And(children, proximity), node.weight))
    }

    /// JSONPath does not say in which order a wildcard or a descent finds its values, so the distance
    /// between the words of two such values means nothing.
    fn check_ordering(&self, node: &Node) -> Outcome {
        let mut fields = self.index.schema.text_fields();
        match fields
            .find(|(field, it)| node.fields >> it.number & 1 == 1 && field.path.may_match_several())
        {
            Some((field, _)) => Err(refusal!(
                "slop/inorder are not supported for field `{}` since it has undefined ordering",
                lossy(&field.name)
            )),
            None => Ok(()),
        }
    }

    fn union(&self, mut children: Vec<Matcher<'a>>, weight: f64) -> Matcher<'a> {
        children.retain(|it| !matches!(it.kind, Kind::Nothing));
        match children.len() {
            0 => self.nothing(),
            1 if weight == 1.0 => children.remove(0),
            _ => self.matcher(Kind::Or(children, Union::Typed), weight),
        }
    }

    fn text_scope(&self, node: &Node) -> Scope<'a> {
        let fields = match node.fields & self.fields {
            1.. if !self.index.schema.flags.contains(Flags::FIELDS) => ALL_FIELDS,
            fields => fields,
        };
        Scope {
            lexicon: &self.index.text.lexicon,
            text_fields: Some(fields),
        }
    }

    fn word(&self, word: &[u8], node: &Node) -> Outcome<Matcher<'a>> {
        let fields = self.index.schema.text_fields().map(|it| it.1);
        let mut named = fields
            .filter(|it| node.fields >> it.number & 1 == 1)
            .peekable();
        let is_restricted = node.fields != ALL_FIELDS;
        if word.is_empty()
            && is_restricted
            && named.peek().is_some()
            && !named.any(|it| it.indexes_empty)
        {
            return Err(NO_EMPTY);
        }
        let scope = self.text_scope(node);
        Ok(self.term(scope.lexicon.find(word), scope, node.weight))
    }

    fn term(&self, term: Option<TermId>, scope: Scope<'a>, weight: f64) -> Matcher<'a> {
        let Some(term) = term.filter(|_| scope.text_fields != Some(0)) else {
            return self.nothing();
        };
        let (text, schema) = (scope.lexicon.text(term), &self.index.schema);
        let weights = || {
            let mut weights = [1; CODED_FIELDS];
            for (weight, (_, options)) in weights.iter_mut().zip(schema.text_fields()) {
                *weight = options.hit_weight(Form::of(text));
            }
            weights
        };
        let term = Term {
            text,
            postings: scope.lexicon.postings(term),
            fields: scope.text_fields.unwrap_or(ALL_FIELDS),
            role: match scope.text_fields {
                Some(_) => Role::Text(schema.flags.contains(Flags::FREQUENCIES).then(weights)),
                None => Role::Tag,
            },
        };
        self.matcher(Kind::Term(term), weight)
    }

    fn family(&mut self, family: Family, scope: Scope<'a>, weight: f64) -> Matcher<'a> {
        let settings = self.request.settings;
        if matches!(family, Family::Affix(text, _) if text.len() < settings.search_min_prefix) {
            return self.nothing();
        }
        let limit = settings.search_max_prefix_expansions;
        let mut terms = family.members(
            scope.lexicon,
            scope.text_fields.is_some(),
            limit + 1,
            self.deadline,
        );
        self.is_truncated |= terms.len() > limit;
        terms.truncate(limit);
        let children = Vec::from_iter(terms.into_iter().map(|it| self.term(Some(it), scope, 1.0)));
        match children.is_empty() {
            true => self.nothing(),
            false => self.matcher(Kind::Or(children, Union::Expansion(family.label())), weight),
        }
    }

    fn tags(&mut self, name: &[u8], tags: &[Node], weight: f64) -> Outcome<Matcher<'a>> {
        let found = self
            .index
            .field(name)
            .and_then(|(field, it)| Some((field, it.tags()?)));
        let Some((field, index)) = found else {
            return Ok(self.nothing());
        };
        let lexicon = &index.lexicon;
        let scope = Scope {
            lexicon,
            text_fields: None,
        };
        let folded = |tag: &[u8]| match field.kind {
            schema::Kind::Tag {
                is_case_sensitive: true,
                ..
            } => tag.to_vec(),
            _ => lower_case(tag).into_owned(),
        };
        let mut children = Vec::new();
        for tag in tags {
            let term = match &tag.kind {
                query::Kind::Affix(text, affix) => {
                    children.push(self.family(Family::Affix(&folded(text), *affix), scope, 1.0));
                    continue;
                }
                query::Kind::Pattern(text) => {
                    children.push(self.family(Family::Pattern(&folded(text)), scope, 1.0));
                    continue;
                }
                query::Kind::Word(text, Wording::Typed)
                    if text.is_empty() && !field.flags.contains(FieldFlags::INDEXEMPTY) =>
                {
                    return Err(NO_EMPTY);
                }
                // Clients differ in whether they escape a parameter, so it is read in both ways.
                query::Kind::Word(text, Wording::Parameter) => (lexicon.find(&folded(text)))
                    .or_else(|| lexicon.find(&folded(&unescaped(text)))),
                _ => {
                    let mut words = Vec::new();
                    tag.walk(&mut |node| {
                        if let query::Kind::Word(text, _) = &node.kind {
                            words.push(unescaped(text));
                        }
                    });
                    lexicon.find(&folded(&words.join(&b' ')))
                }
            };
            children.push(self.term(term, scope, 1.0));
        }
        if let [only] = &mut children[..] {
            only.weight = weight;
            return Ok(children.remove(0));
        }
        Ok(self.union(children, weight))
    }

    fn ranges(&self, name: &[u8], test: Option<Test>) -> Kind<'a> {
        let found = self
            .index
            .field(name)
            .filter(|(field, _)| field.is_searchable());
        let ranges = found.zip(test).and_then(|((field, index), test)| {
            let numbers = index
                .numbers()
                .filter(|_| field.is_numeric() == matches!(test, Test::Interval(_)));
            Some(Ranges::new(numbers?, test))
        });
        ranges.map_or(Kind::Nothing, Kind::Ranges)
    }

    fn shapes(&self, name: &[u8], relation: Relation, text: &[u8]) -> Outcome<Kind<'a>> {
        let Some(Structure::Shapes(shapes)) = self.index.field(name).map(|(_, it)| &it.structure)
        else {
            return Ok(Kind::Nothing);
        };
        let shape = Shape::parse(text, shapes.coordinates());
        let shape = shape.map_err(|cause| refusal!("Error querying geoshape index: {cause}"))?;
        let docs = shapes.matching(relation, &shape, &mut || self.deadline.is_late());
        Ok(Kind::Listed(docs, Listing::Shapes))
    }

    fn vectors(&mut self, query: &VectorQuery) -> Outcome<Kind<'a>> {
        let found = self
            .index
            .field(&query.field)
            .map(|(field, it)| (&field.kind, it.vectors()));
        let Some((schema::Kind::Vector(spec), Some(vectors))) = found else {
            return Ok(Kind::Nothing);
        };
        let filter = query.filter.as_ref().map(|it| self.plan(it)).transpose()?;
        spec.check_query(&query.blob)
            .map_err(|cause| refusal!("{cause}"))?;
        let mut options = QueryOptions::default();
        for (name, value) in &query.options {
            options.set(
                spec,
                name,
                value,
                matches!(query.reach, Reach::Within(_)),
                filter.is_some(),
            )?;
        }

        let (corpus, deadline) = (self.corpus, self.deadline);
        let is_late = &mut || deadline.is_late();
        let mut found = match (query.reach, &filter) {
            (Reach::Within(radius), _) if radius < 0.0 => {
                return Err(refusal!(
                    "Error parsing vector similarity query: negative radius ({radius}) given in a range query"
                ));
            }
            (Reach::Within(radius), _) => vectors.within(&query.blob, radius, &options, is_late),
            (Reach::Nearest(k), None) => {
                let is_hidden = |doc| !corpus.shows(doc);
                let among = if corpus.is_total() {
                    Among::All
                } else {
                    Among::AllBut(&is_hidden)
                };
                vectors.nearest(&query.blob, k, &options, among, is_late)
            }
            (Reach::Nearest(k), Some(filter)) => {
                let mut eligible = Vec::new();
                let listed = for_each_window(filter, corpus, deadline, |docs| {
                    eligible.extend_from_slice(docs);
                    Ok(())
                });
                let nearest =
                    |()| vectors.nearest(&query.blob, k, &options, Among::Only(&eligible), is_late);
                listed.map(nearest).unwrap_or_default()
            }
        };
        found.sort_unstable_by_key(|it| it.0);
        let docs = found.iter().map(|it| it.0).collect();
        if let Some(name) = query.distance_name() {
            let k = if let Reach::Nearest(k) = query.reach {
                Some(k)
            } else {
                None
            };
            self.yield_distances(Distances { name, k, found })?;
        }
        Ok(match filter {
            Some(filter) => Kind::Nearest(docs, filter.into()),
            None => Kind::Listed(docs, Listing::Vectors),
        })
    }

    fn yield_distances(&mut self, distances: Distances) -> Outcome {
        let name = lossy(&distances.name);
        if self.index.schema.field(&distances.name).is_some() {
            return Err(refusal!("Property `{name}` already exists in schema"));
        }
        if self.distances.iter().any(|it| it.name == distances.name) {
            return Err(refusal!("Property `{name}` specified more than once"));
        }
        self.distances.push(distances);
        Ok(())
    }
}
