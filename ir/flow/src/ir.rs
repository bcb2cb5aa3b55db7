//! States, pipelines and their stages.

use std::collections::BTreeSet;
use std::sync::Arc;

use cranelift_entity::{PrimaryMap, entity_impl};
use tenrel_plan::tensor::{TensorId, TensorType};
use tenrel_plan::{ColumnId, ExprId, LibraryId, Plan, SortKey, SourceId};

use crate::{Analysis, Options};

/// A pipeline is never run on more than `1 << MORSEL_BITS` rows at once.
pub const MORSEL_BITS: u32 = 16;

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct StateId(u32);
entity_impl!(StateId, "state");

#[derive(Debug)]
pub struct Flow {
    /// Holds the columns, expressions and tensors that are named here. Its operators have no further use.
    pub plan: Plan,
    pub facts: Analysis,
    pub options: Options,
    pub states: PrimaryMap<StateId, State>,
    /// Each reads only states that earlier ones filled.
    pub pipelines: Vec<Pipeline>,
    /// The buffer that the last pipeline fills, and the positions in it of the result's columns.
    pub result: (StateId, Vec<usize>),
}

#[derive(Clone, Debug)]
pub enum State {
    Buffer(Buffer),
    Groups(Groups),
}

/// Rows in the order of their input, or of `order`, less what `skip` and `fetch` cut.
#[derive(Clone, Debug, Default)]
pub struct Buffer {
    pub columns: Vec<ColumnId>,
    pub order: Vec<SortKey>,
    pub skip: usize,
    pub fetch: Option<usize>,
}

/// One row for each distinct key. Every worker fills its own, and they are merged when the pipeline ends.
#[derive(Clone, Debug)]
pub struct Groups {
    pub index: GroupIndex,
    pub keys: Vec<ColumnId>,
    pub accumulators: Vec<(Fold, ColumnId)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupIndex {
    /// No keys: the one row exists from the start.
    Single,
    /// The keys, read as the digits of a number, give the place in an array of this many rows.
    Array(usize),
    Hash,
}

/// How an accumulator takes in the values that are not NULL. Counts and sums start at 0, the others at NULL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fold {
    Count,
    Sum,
    Min,
    Max,
}

#[derive(Clone, Debug)]
pub struct Pipeline {
    pub input: Input,
    /// The columns of the input that are read, by position. They stay in place until a stage needs them.
    pub columns: Vec<(usize, ColumnId)>,
    /// The first loops over a morsel of the input, and each other over the tiles of the one before it.
    pub stages: Vec<Stage>,
    /// The most rows in a tile.
    pub tile_rows: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Input {
    Source(SourceId),
    State(StateId),
}

/// One loop.
#[derive(Clone, Debug)]
pub struct Stage {
    /// Rows go in SIMD lanes, and filters clear lanes instead of branching.
    pub vectorized: bool,
    pub steps: Vec<Step>,
    pub exit: Exit,
}

#[derive(Clone, Debug)]
pub enum Step {
    Filter(ExprId),
    Compute(ColumnId, ExprId),
    /// A tensor program small enough to unroll into registers.
    Score(Score),
}

#[derive(Clone, Debug)]
pub enum Exit {
    /// Packs the rows that are left into a tile. Each full tile goes through `then`, and on to the next stage.
    Pack {
        columns: Vec<ColumnId>,
        keeps_position: bool,
        then: Option<TileOp>,
    },
    Update(Update),
}

/// Work on a whole tile. Its results are further columns of that tile.
#[derive(Clone, Debug)]
pub enum TileOp {
    Score(Score),
    /// Calls a library function on the rows where `guard` is true. The result is NULL in the others.
    Call {
        function: LibraryId,
        guard: Option<ColumnId>,
        arguments: Vec<ColumnId>,
        result: ColumnId,
    },
    Append {
        state: StateId,
        columns: Vec<ColumnId>,
    },
}

/// Finds or inserts the row of `keys`, and folds one argument into each of its accumulators.
#[derive(Clone, Debug)]
pub struct Update {
    pub state: StateId,
    pub keys: Vec<ExprId>,
    pub arguments: Vec<ExprId>,
}

#[derive(Clone, Debug)]
pub struct Score {
    pub model: Arc<str>,
    pub inputs: Vec<ScoreInput>,
    /// Never NULL. Where it is false, the inputs hold anything and the outputs are NULL.
    pub complete: ColumnId,
    pub outputs: Vec<(TensorId, ColumnId)>,
}

#[derive(Clone, Debug)]
pub struct ScoreInput {
    /// The number of the graph's input.
    pub number: usize,
    pub ty: TensorType,
    /// A list if there is `list`, and otherwise one column for each element. Nothing else reads these columns.
    pub columns: Vec<ColumnId>,
    pub list: Option<ListInput>,
}

#[derive(Clone, Copy, Debug)]
pub struct ListInput {
    pub null_is_nan: bool,
}

/// What a part of a pipeline takes from a row, and what it adds.
pub trait Effects {
    fn reads(&self, plan: &Plan) -> BTreeSet<ColumnId>;
    fn defines(&self) -> Vec<ColumnId>;
}

impl Effects for Score {
    fn reads(&self, _: &Plan) -> BTreeSet<ColumnId> {
        self.inputs.iter().flat_map(|input| &input.columns).copied().chain([self.complete]).collect()
    }

    fn defines(&self) -> Vec<ColumnId> {
        self.outputs.iter().map(|output| output.1).collect()
    }
}

impl Effects for Step {
    fn reads(&self, plan: &Plan) -> BTreeSet<ColumnId> {
        match self {
            Self::Filter(expr) | Self::Compute(_, expr) => plan.columns_read([*expr]),
            Self::Score(score) => score.reads(plan),
        }
    }

    fn defines(&self) -> Vec<ColumnId> {
        match self {
            Self::Filter(_) => vec![],
            Self::Compute(column, _) => vec![*column],
            Self::Score(score) => score.defines(),
        }
    }
}

impl Effects for TileOp {
    fn reads(&self, plan: &Plan) -> BTreeSet<ColumnId> {
        match self {
            Self::Score(score) => score.reads(plan),
            Self::Call { guard, arguments, .. } => arguments.iter().chain(guard).copied().collect(),
            Self::Append { columns, .. } => columns.iter().copied().collect(),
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

impl Effects for Update {
    fn reads(&self, plan: &Plan) -> BTreeSet<ColumnId> {
        plan.columns_read(self.keys.iter().chain(&self.arguments).copied())
    }

    fn defines(&self) -> Vec<ColumnId> {
        vec![]
    }
}

impl Score {
    pub fn values(&self) -> Vec<TensorId> {
        self.outputs.iter().map(|output| output.0).collect()
    }
}

impl State {
    /// What a pipeline that reads this state finds, by position.
    pub fn columns(&self) -> Vec<ColumnId> {
        match self {
            Self::Buffer(buffer) => buffer.columns.clone(),
            Self::Groups(groups) => {
                groups.keys.iter().copied().chain(groups.accumulators.iter().map(|a| a.1)).collect()
            }
        }
    }
}

impl Pipeline {
    /// The state that this pipeline fills.
    pub fn sink(&self) -> Option<StateId> {
        match &self.stages.last()?.exit {
            Exit::Update(Update { state, .. }) | Exit::Pack { then: Some(TileOp::Append { state, .. }), .. } => {
                Some(*state)
            }
            Exit::Pack { .. } => None,
        }
    }

    pub fn scores(&self) -> impl Iterator<Item = &Score> {
        self.stages.iter().flat_map(|stage| {
            let unrolled =
                stage.steps.iter().filter_map(|step| if let Step::Score(score) = step { Some(score) } else { None });
            let tiled =
                if let Exit::Pack { then: Some(TileOp::Score(score)), .. } = &stage.exit { Some(score) } else { None };
            unrolled.chain(tiled)
        })
    }
}
