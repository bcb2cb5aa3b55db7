//! The columns that each part of a pipeline reads and defines.

use std::collections::BTreeSet;

use tenrel_plan::{ColumnId, Plan};

use crate::*;

/// What a part of a pipeline takes from a row, and what it adds.
pub trait Effects {
    fn reads(&self, plan: &Plan) -> BTreeSet<ColumnId>;
    fn defines(&self) -> Vec<ColumnId>;
}

impl Effects for Score {
    fn reads(&self, _: &Plan) -> BTreeSet<ColumnId> {
        let inputs = self.inputs.iter().flat_map(|input| self.tokenizer().map_or(&input.columns, |own| &own.texts));
        inputs.copied().chain([self.complete]).collect()
    }

    fn defines(&self) -> Vec<ColumnId> {
        self.outputs.iter().map(|output| output.1).collect()
    }
}

impl Effects for Probe {
    fn reads(&self, plan: &Plan) -> BTreeSet<ColumnId> {
        let mut read = plan.columns_read(self.conditions.iter().copied().chain(self.end));
        read.retain(|column| self.columns.iter().all(|own| own.1 != *column));
        let wildcard = if let ProbeMode::Exists { wildcard, .. } = self.mode { wildcard } else { None };
        read.into_iter().chain([self.chain]).chain(wildcard).collect()
    }

    fn defines(&self) -> Vec<ColumnId> {
        match self.mode {
            ProbeMode::Matches { .. } => self.columns.iter().map(|column| column.1).collect(),
            ProbeMode::Exists { result, .. } => vec![result],
            ProbeMode::Mark { .. } => vec![],
        }
    }
}

impl Effects for Step {
    fn reads(&self, plan: &Plan) -> BTreeSet<ColumnId> {
        match self {
            Self::Filter(expr) | Self::Compute(_, expr) => plan.columns_read([*expr]),
            Self::Score(score) => score.reads(plan),
            Self::Locate(locate) => locate.keys.iter().map(|key| key.0).collect(),
            Self::Sieve { locator: column, .. } | Self::Bound { key: column, .. } => [*column].into(),
            Self::Lookup { locator, .. } => locator.iter().copied().collect(),
            Self::Access(access) => plan.columns_accessed(access),
            Self::Hash { keys, .. } => keys.iter().copied().collect(),
            Self::Probe(probe) => probe.reads(plan),
        }
    }

    fn defines(&self) -> Vec<ColumnId> {
        match self {
            Self::Filter(_) | Self::Sieve { .. } | Self::Bound { .. } => vec![],
            Self::Compute(column, _)
            | Self::Locate(Locate { locator: column, .. })
            | Self::Lookup { chain: column, .. }
            | Self::Hash { hash: column, .. } => vec![*column],
            Self::Access(access) => access.defines(),
            Self::Probe(probe) => probe.defines(),
            Self::Score(score) => score.defines(),
        }
    }
}

impl Effects for TileOp {
    fn reads(&self, plan: &Plan) -> BTreeSet<ColumnId> {
        match self {
            Self::Score(score) => score.reads(plan),
            Self::Call { guard, arguments, .. } => arguments.iter().chain(guard).copied().collect(),
            Self::Append { columns, enter, .. } => {
                let entered = enter.iter().flat_map(|enter| enter.columns.iter().chain([&enter.hash]));
                columns.iter().chain(entered).copied().collect()
            }
        }
    }

    fn defines(&self) -> Vec<ColumnId> {
        match self {
            Self::Score(score) => score.defines(),
            Self::Call { result, .. } => vec![*result],
            Self::Append { .. } => vec![],
        }
    }
}

impl Effects for Exit {
    fn reads(&self, plan: &Plan) -> BTreeSet<ColumnId> {
        match self {
            Self::Pack { columns, then, .. } => {
                columns.iter().copied().chain(then.iter().flat_map(|op| op.reads(plan))).collect()
            }
            Self::Update(update) => plan.columns_read(update.keys.iter().chain(&update.arguments).copied()),
            Self::Insert { locator, columns, .. } => columns.iter().chain(locator).copied().collect(),
            Self::Meet { columns, .. } => columns.iter().flatten().copied().collect(),
            Self::Discard => [].into(),
        }
    }

    fn defines(&self) -> Vec<ColumnId> {
        if let Self::Pack { then: Some(op), .. } = self { op.defines() } else { vec![] }
    }
}
