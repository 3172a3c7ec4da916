//! A plan as a tree of operators, one on a line, under the names that FalkorDB gives the like of them.

use std::fmt::Write;
use std::ptr;

use super::{
    Access, Body, Expand, Expr, Gather, Plan, Scan, Slot, Stage, Step, Subquery, Symbol, Update,
};
use crate::modules::graph::error::{Result, fail};
use crate::modules::graph::store::{Direction, Entity};

const MAX_OPERATORS: usize = 2000;

/// `remark` may add to an operator's line. It is given the address of the step, the update or the plan.
pub fn explain(plan: &Plan, remark: &dyn Fn(usize) -> String) -> Result<Vec<String>> {
    // Each operator is indented below the one that it feeds, so the text grows with the square of this.
    if length(&plan.body) > MAX_OPERATORS {
        fail!("A plan of more than {MAX_OPERATORS} operators cannot be shown");
    }
    let explainer = Explainer { plan };
    let mut root = explainer.body(&plan.body, None);
    if plan.columns.is_some() {
        root = Some(Operator::new("Results", plan, root));
    }
    let (mut lines, mut pending) = (Vec::new(), Vec::from_iter(root.map(|root| (0, root))));
    while let Some((depth, operator)) = pending.pop() {
        lines.push(format!(
            "{}{}{}",
            "    ".repeat(depth),
            operator.text,
            remark(operator.address)
        ));
        pending.extend(
            operator
                .inputs
                .into_iter()
                .rev()
                .map(|input| (depth + 1, input)),
        );
    }
    Ok(lines)
}

fn length(body: &Body) -> usize {
    let of_stage = |stage: &Stage| {
        let inside = match &stage.update {
            Update::Foreach(.., body) => length(body),
            Update::Subquery(subquery) => subquery.branches.iter().map(length).sum(),
            _ => 0,
        };
        stage.steps.len() + 1 + inside
    };
    body.steps.len() + body.stages.iter().map(of_stage).sum::<usize>()
}

struct Operator {
    text: String,
    address: usize,
    inputs: Vec<Operator>,
}

impl Operator {
    fn new<T>(text: impl Into<String>, of: &T, inputs: impl IntoIterator<Item = Self>) -> Self {
        Self {
            text: text.into(),
            address: ptr::from_ref(of).addr(),
            inputs: inputs.into_iter().collect(),
        }
    }

    /// The row from which a subplan starts.
    fn argument() -> Option<Self> {
        Some(Self {
            text: "Argument".into(),
            address: 0,
            inputs: Vec::new(),
        })
    }
}

struct Explainer<'a> {
    plan: &'a Plan,
}

impl Explainer<'_> {
    fn body(&self, body: &Body, mut input: Option<Operator>) -> Option<Operator> {
        for stage in &body.stages {
            input = Some(self.update(&stage.update, self.steps(&stage.steps, input)));
        }
        self.steps(&body.steps, input)
    }

    fn steps(&self, steps: &[Step], input: Option<Operator>) -> Option<Operator> {
        steps
            .iter()
            .fold(input, |input, step| Some(self.step(step, input)))
    }

    fn step(&self, step: &Step, input: Option<Operator>) -> Operator {
        let text = match step {
            Step::Scan(scan) if scan.is_product => {
                return Operator::new(
                    "Cartesian Product",
                    step,
                    input.into_iter().chain([self.scan(step, scan, None)]),
                );
            }
            Step::Scan(scan) => return self.scan(step, scan, input),
            Step::Filter(condition) => return self.filter(step, condition, input),
            Step::Optional(steps, _) => return self.optional(step, steps, input),
            Step::Subquery(subquery) => return self.subquery(step, subquery, input),
            Step::Expand(expand) => &self.expand(expand),
            Step::Ends(ends) => &format!("Project Endpoints | [{}]", self.variable(ends.edge)),
            Step::Project(_) => "Project",
            Step::Unwind(..) => "Unwind",
            Step::Procedure(_) => "ProcedureCall",
            Step::LoadCsv(_) => "Load CSV",
            Step::Distinct(_) => "Distinct",
            Step::Aggregate(_) => "Aggregate",
            Step::Sort(_) => "Sort",
            Step::Skip(_) => "Skip",
            Step::Limit(_) => "Limit",
        };
        Operator::new(text, step, input)
    }

    fn variable(&self, slot: Slot) -> String {
        match &*self.plan.slots[slot].name {
            "" => format!("@anon_{slot}"),
            name => name.into(),
        }
    }

    fn labelled(&self, slot: Slot, labels: &[Symbol], separator: &str) -> String {
        let names = Vec::from_iter(labels.iter().map(|it| &*self.plan.symbols[it.0].1));
        format!(
            "{}{}{}",
            self.variable(slot),
            if names.is_empty() { "" } else { ":" },
            names.join(separator)
        )
    }

    fn scan(&self, step: &Step, scan: &Scan, input: Option<Operator>) -> Operator {
        let subject = self.labelled(scan.slot, scan.label.as_slice(), "");
        let text = match (scan.entity, &scan.access, scan.label) {
            (Entity::Edge, Access::Ids(_), _) => format!("Edge By ID Seek | [{subject}]"),
            (Entity::Edge, ..) => format!("Edge By Index Scan | [{subject}]"),
            (_, Access::Index(_), _) => format!("Node By Index Scan | ({subject})"),
            (_, Access::Ids(_), None) => format!("NodeByIdSeek | ({subject})"),
            (_, Access::Ids(_), Some(_)) => format!("Node By Label and ID Scan | ({subject})"),
            (.., None) => format!("All Node Scan | ({subject})"),
            (.., Some(_)) => format!("Node By Label Scan | ({subject})"),
        };
        let operator = Operator::new(text, step, input);
        match scan.access {
            Access::Lookup(..) => Operator::new("Filter", step, [operator]),
            _ => operator,
        }
    }

    fn expand(&self, expand: &Expand) -> String {
        let (from, to) = (
            self.variable(expand.from),
            self.labelled(expand.to, &expand.labels, ":"),
        );
        let (name, mut edge) = match (&expand.walk, expand.is_into) {
            (None, false) => ("Conditional Traverse", String::new()),
            (None, true) => ("Expand Into", String::new()),
            (Some(_), false) => (
                "Conditional Variable Length Traverse",
                self.labelled(expand.edge, &expand.types, "|"),
            ),
            (Some(_), true) => (
                "Conditional Variable Length Traverse (Expand Into)",
                self.labelled(expand.edge, &expand.types, "|"),
            ),
        };
        if let Some(walk) = &expand.walk {
            _ = match walk.length.max {
                usize::MAX => write!(edge, "*{}..INF", walk.length.min),
                max => write!(edge, "*{}..{max}", walk.length.min),
            };
        } else if !self.plan.slots[expand.edge].name.is_empty() {
            edge = self.labelled(expand.edge, &expand.types, "|");
        }
        let line = if edge.is_empty() {
            "-".into()
        } else {
            format!("-[{edge}]-")
        };
        match expand.direction {
            Direction::Outgoing => format!("{name} | ({from}){line}>({to})"),
            Direction::Incoming => format!("{name} | ({from})<{line}({to})"),
            Direction::Both => format!("{name} | ({from}){line}({to})"),
        }
    }

    fn filter(&self, step: &Step, condition: &Expr, input: Option<Operator>) -> Operator {
        let (name, tested) = match condition.as_call_of("not") {
            Some([negated]) => ("Anti Semi Apply", negated),
            _ => ("Semi Apply", condition),
        };
        match tested {
            Expr::Subplan(subplan) if matches!(subplan.result, Gather::Exists) => Operator::new(
                name,
                step,
                input
                    .into_iter()
                    .chain(self.steps(&subplan.steps, Operator::argument())),
            ),
            _ => Operator::new("Filter", step, input),
        }
    }

    fn optional(&self, step: &Step, steps: &[Step], input: Option<Operator>) -> Operator {
        match (steps, input) {
            ([Step::Expand(expand)], input) if expand.walk.is_none() && !expand.is_into => {
                Operator::new(format!("Optional {}", self.expand(expand)), step, input)
            }
            (_, None) => Operator::new("Optional", step, self.steps(steps, None)),
            (_, Some(input)) => {
                let optional =
                    Operator::new("Optional", step, self.steps(steps, Operator::argument()));
                Operator::new("Apply", step, [input, optional])
            }
        }
    }

    fn subquery<T>(&self, of: &T, subquery: &Subquery, input: Option<Operator>) -> Operator {
        let argument = || input.as_ref().and_then(|_| Operator::argument());
        let mut branches = Vec::from_iter(
            subquery
                .branches
                .iter()
                .filter_map(|it| self.body(it, argument())),
        );
        if branches.len() > 1 {
            branches = vec![Operator::new("Join", of, branches)];
        }
        if subquery.distinct.is_some() {
            branches = vec![Operator::new("Distinct", of, branches)];
        }
        match (subquery.returns, &input) {
            (true, None) => branches.remove(0),
            (true, Some(_)) => Operator::new("Apply", of, input.into_iter().chain(branches)),
            (false, _) => Operator::new("SubqueryForeach", of, input.into_iter().chain(branches)),
        }
    }

    fn update(&self, update: &Update, input: Option<Operator>) -> Operator {
        let (name, inner) = match update {
            Update::Subquery(subquery) => return self.subquery(update, subquery, input),
            Update::Create(_) => ("Create", None),
            Update::Merge(merge) => (
                "Merge",
                self.steps(
                    &merge.steps,
                    input.as_ref().and_then(|_| Operator::argument()),
                ),
            ),
            Update::Set(_) => ("Update", None),
            Update::Delete(_) => ("Delete", None),
            Update::Foreach(.., body) => ("Foreach", self.body(body, Operator::argument())),
            Update::Procedure(_) => ("ProcedureCall", None),
            Update::Index(change) => (
                if change.creates {
                    "Create Index"
                } else {
                    "Drop Index"
                },
                None,
            ),
        };
        Operator::new(name, update, input.into_iter().chain(inner))
    }
}
