//! States, pipelines and their stages.

use std::sync::Arc;

use cranelift_entity::{PrimaryMap, entity_impl};
use tenrel_plan::tensor::{TensorId, TensorType};
use tenrel_plan::{Access, ColumnId, ExprId, IndexId, LibraryId, Plan, Range, SortKey, SourceId};

use crate::{Analysis, Options};

/// A pipeline is never run on more than `1 << MORSEL_BITS` rows at once.
pub const MORSEL_BITS: u32 = 16;

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct StateId(u32);
entity_impl!(StateId, "state");

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct JunctionId(u32);
entity_impl!(JunctionId, "junction");

#[derive(Debug)]
pub struct Flow {
    /// Holds the columns, expressions and tensors that are named here. Its operators have no further use.
    pub plan: Plan,
    pub facts: Analysis,
    pub options: Options,
    pub states: PrimaryMap<StateId, State>,
    /// The columns of each tile in which several legs of a pipeline meet.
    pub junctions: PrimaryMap<JunctionId, Vec<ColumnId>>,
    /// Each reads only states that earlier ones filled.
    pub pipelines: Vec<Pipeline>,
    /// The buffer that the last pipeline fills, and the positions in it of the result's columns.
    pub result: (StateId, Vec<usize>),
    /// The names of those that have shaped the pipelines.
    pub rewrites: Vec<&'static str>,
}

#[derive(Clone, Debug)]
pub enum State {
    Buffer(Buffer),
    Groups(Groups),
    Table(Table),
}

/// The rows that a join looks up. Those with one locator are chained together.
#[derive(Clone, Debug)]
pub struct Table {
    pub index: TableIndex,
    pub columns: Vec<ColumnId>,
    /// A further column, which starts false and is set by probes.
    pub mark: Option<ColumnId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableIndex {
    /// No keys: all rows are in one chain.
    Chain,
    /// One key, of whole numbers in this range. A bitmap says which are present, and the rank of a key's bit
    /// finds its chain, so nothing is hashed or compared.
    Bitmap(Range),
    /// All rows are in one chain, in the order of one number. A probe enters it at the first that is not before its own.
    Sorted {
        descending: bool,
    },
    Hash,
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
    /// These three always come together, in this order: how many values there are, their mean, and the sum of
    /// their squared distances from it. Updating them together loses no precision to a large mean.
    Weight,
    Mean,
    Squares,
}

/// Everything that runs with no state in between. It has several legs only where rows come from several places.
#[derive(Clone, Debug)]
pub struct Pipeline {
    /// They run in this order, except that one on a junction runs whenever an earlier one fills its tile.
    pub legs: Vec<Leg>,
    /// The most rows in a tile.
    pub tile_rows: usize,
}

#[derive(Clone, Debug)]
pub struct Leg {
    pub input: Input,
    /// The columns of the input that are read, by position. They stay in place until a stage needs them.
    pub columns: Vec<(usize, ColumnId)>,
    /// The first loops over a morsel of the input, and each other over the tiles of the one before it.
    pub stages: Vec<Stage>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Input {
    Source(SourceId),
    State(StateId),
    Junction(JunctionId),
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
    Locate(Locate),
    /// Drops rows that cannot match in a table that will be probed later. With a bitmap, it drops them all.
    Sieve {
        table: StateId,
        locator: ColumnId,
    },
    /// Drops the rows whose first sort key shows that they come after all that the sink's limit keeps.
    Bound {
        key: ColumnId,
        descending: bool,
    },
    /// Finds the address of the first row of the locator's chain, or of the only chain. It is 0 if there is none.
    Lookup {
        table: StateId,
        locator: Option<ColumnId>,
        chain: ColumnId,
        prefetch: bool,
    },
    Probe(Probe),
    Access(Access),
    /// Computes where keys belong in an index, and asks for the memory there.
    Hash {
        index: IndexId,
        keys: Vec<ColumnId>,
        hash: ColumnId,
    },
}

/// Computes where keys belong in a table: a hash, or a place in the bitmap. It is NULL if they can match nothing.
#[derive(Clone, Debug)]
pub struct Locate {
    pub table: StateId,
    /// Each with whether a NULL in it can match.
    pub keys: Vec<(ColumnId, bool)>,
    pub locator: ColumnId,
    /// Asks for the table's memory there, to have it by the next stage.
    pub prefetch: bool,
}

#[derive(Clone, Debug)]
pub struct Probe {
    pub table: StateId,
    pub chain: ColumnId,
    /// The columns of a row of the table, by position, under the names that this pipeline has for them.
    pub columns: Vec<(usize, ColumnId)>,
    /// A row of the chain matches if all these are true.
    pub conditions: Vec<ExprId>,
    /// If this is true of a row, no row from there on matches.
    pub end: Option<ExprId>,
    pub mode: ProbeMode,
}

#[derive(Clone, Copy, Debug)]
pub enum ProbeMode {
    /// Goes on once for each match, which it `marks`. If `outer`, a row with none goes on with NULLs.
    Matches { outer: bool, marks: bool },
    /// Goes on once, with whether there is a match. A NULL in the `wildcard` key, here or there, matches any row.
    Exists { result: ColumnId, wildcard: Option<ColumnId> },
    /// Only marks the matches. If the conditions test `only_keys`, one that is marked shows that all are.
    Mark { only_keys: bool },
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
    Insert {
        table: StateId,
        locator: Option<ColumnId>,
        columns: Vec<ColumnId>,
    },
    /// Packs the rows into the tile of a junction: for each of its columns, one of these or else NULL.
    Meet {
        junction: JunctionId,
        columns: Vec<Option<ColumnId>>,
    },
    /// The steps have done all there is to do.
    Discard,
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
        /// Only the rows that this finds new are appended.
        enter: Option<Enter>,
    },
}

/// Enters the rows of a tile in an index that all workers share, taking one shard's lock at a time.
#[derive(Clone, Debug)]
pub struct Enter {
    pub index: IndexId,
    pub hash: ColumnId,
    /// Its keys, and then its values.
    pub columns: Vec<ColumnId>,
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
    /// Without one, the model runs on every row of its tile.
    pub selection: Option<Selection>,
    /// The tile is sent to an accelerator, and set aside until its results are back. There is no selection then.
    pub is_accelerated: bool,
}

/// The rows to score are moved to the front of the tile, and their results are then spread over all rows.
#[derive(Clone, Debug)]
pub struct Selection {
    /// Rows that are not complete are left out, even if there is no memo or it has given up.
    pub packs: bool,
    pub memo: Option<Memo>,
    pub tokenizer: Option<Tokenizer>,
}

/// Leaves out the rows whose inputs have been scored before, for as long as that pays.
#[derive(Clone, Copy, Debug)]
pub struct Memo {
    /// The operations for a row of the model, and of looking it up.
    pub work: usize,
    pub cost: usize,
}

/// Makes the only input of a score from texts, for the selected rows alone. Nothing else reads these columns.
#[derive(Clone, Debug)]
pub struct Tokenizer {
    pub function: LibraryId,
    pub texts: Vec<ColumnId>,
    pub tokens: ColumnId,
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
    /// The list has any number of items, each of the input's type.
    pub is_sequence: bool,
}

impl Score {
    pub fn values(&self) -> Vec<TensorId> {
        self.outputs.iter().map(|output| output.0).collect()
    }

    pub fn tokenizer(&self) -> Option<&Tokenizer> {
        self.selection.as_ref()?.tokenizer.as_ref()
    }
}

impl State {
    /// What a pipeline that reads this state finds, by position.
    pub fn columns(&self) -> Vec<ColumnId> {
        match self {
            Self::Buffer(buffer) => buffer.columns.clone(),
            Self::Table(table) => table.columns.iter().copied().chain(table.mark).collect(),
            Self::Groups(groups) => {
                groups.keys.iter().copied().chain(groups.accumulators.iter().map(|a| a.1)).collect()
            }
        }
    }
}

impl Exit {
    pub fn is_accelerated(&self) -> bool {
        matches!(self, Self::Pack { then: Some(TileOp::Score(score)), .. } if score.is_accelerated)
    }

    /// What it holds is decided once the stages after it are known.
    pub(crate) fn pack(then: Option<TileOp>) -> Self {
        Self::Pack { columns: vec![], keeps_position: false, then }
    }
}

impl Step {
    /// The table that must be complete before this runs.
    pub fn table_read(&self) -> Option<StateId> {
        match *self {
            Self::Sieve { table, .. }
            | Self::Lookup { table, .. }
            | Self::Probe(Probe { table, .. })
            | Self::Locate(Locate { table, prefetch: true, .. }) => Some(table),
            _ => None,
        }
    }

    pub fn is_filter(&self) -> bool {
        matches!(self, Self::Filter(_) | Self::Sieve { .. } | Self::Bound { .. })
    }
}

impl Flow {
    pub fn table(&self, state: StateId) -> &Table {
        match &self.states[state] {
            State::Table(table) => table,
            _ => unreachable!("{state} is used as a table"),
        }
    }
}

impl Pipeline {
    pub fn stages(&self) -> impl Iterator<Item = &Stage> {
        self.legs.iter().flat_map(|leg| &leg.stages)
    }

    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.stages().flat_map(|stage| &stage.steps)
    }

    /// The state that this pipeline fills.
    pub fn sink(&self) -> Option<StateId> {
        match &self.stages().last()?.exit {
            Exit::Update(Update { state, .. })
            | Exit::Insert { table: state, .. }
            | Exit::Pack { then: Some(TileOp::Append { state, .. }), .. } => Some(*state),
            _ => None,
        }
    }

    pub fn scores(&self) -> impl Iterator<Item = &Score> {
        let unrolled = self.steps().filter_map(|step| if let Step::Score(score) = step { Some(score) } else { None });
        unrolled.chain(self.stages().filter_map(|stage| match &stage.exit {
            Exit::Pack { then: Some(TileOp::Score(score)), .. } => Some(score),
            _ => None,
        }))
    }
}
