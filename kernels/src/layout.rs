//! The contract between a pipeline's code and the worker that runs it. Every `usize` place is an offset in the frame.

use std::any::Any;
use std::sync::Arc;

use arrow::array::StringViewArray;
use arrow::datatypes::{DataType, SchemaRef};
use bytemuck::{Pod, Zeroable};
use tenrel_plan::tensor::TensorType;
use tenrel_plan::tensor::accelerator::Scorer;
use tenrel_plan::tensor::forest::Forest;
use tenrel_plan::{BatchFunction, Error};

/// The most rows that one vector instruction takes. Input can be read up to a multiple of this.
pub const MAX_LANES: usize = 16;

/// The start of every frame.
#[repr(C)]
pub struct Header {
    pub worker: usize,
    /// The addresses of the rows of state to read or merge.
    pub rows: usize,
    /// The directory of the hash table that is being filled or merged, or the rows of an array.
    pub table: usize,
    /// The directory's length, less one.
    pub mask: usize,
    /// How many rows a merge leaves.
    pub merged: usize,
    /// Where the next row of a join's table goes, and where its chunk ends.
    pub cursor: usize,
    pub end: usize,
    /// The address of a byte that is set when the statement must stop.
    pub stop: usize,
}

/// A finished table, as probes see it.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct TableView {
    /// The address of the first row of each chain, or 0.
    pub heads: usize,
    /// A bit for each key, in 32-bit words.
    pub bits: usize,
    /// For each of those words, the chains before it.
    pub ranks: usize,
    /// Of a sorted table: the locator of each row, in order. Its heads are then these rows, and a 0.
    pub locators: usize,
    /// A hash shifted right by this is the number of its chain.
    pub shift: usize,
    pub rows: usize,
    pub unmatchable: usize,
}

/// An index, as generated code sees it.
#[repr(C)]
pub struct IndexView {
    /// The address of its [`crate::ShardView`]s, and their number less one.
    pub shards: usize,
    pub mask: usize,
    pub round: usize,
}

/// The frame of the code that enters rows in one shard. After it come the addresses of the tile's arrays.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Turn {
    /// What kernels take, and the address of its [`crate::ShardView`].
    pub shard: usize,
    pub view: usize,
    pub round: usize,
    pub hashes: usize,
    /// The addresses of 16-bit positions in the tile: of the rows to enter, and for those that are new.
    pub positions: usize,
    pub passed: usize,
    /// The code sets this to the number of slots that it has taken.
    pub added: usize,
}

// SAFETY: it is only words.
unsafe impl Zeroable for Turn {}
// SAFETY: likewise.
unsafe impl Pod for Turn {}

/// Where one column of the morsel is.
#[repr(C)]
#[derive(Default)]
pub struct ColumnView {
    /// For handles, the first of them.
    pub values: usize,
    /// A bitmap that starts at bit 0, if the column is nullable.
    pub validity: usize,
    /// For strings, the address of each of Arrow's data buffers. There is at least one entry.
    pub buffers: usize,
}

#[derive(Debug, Default)]
pub struct Layout {
    pub frame_bytes: usize,
    /// For each leg.
    pub inputs: Vec<Vec<InputColumn>>,
    /// The number of each table that is probed, and the place of its [`TableView`].
    pub probed: Vec<(u32, usize)>,
    /// The number of each index that is used, and the place of its [`IndexView`].
    pub indexes: Vec<(u32, usize)>,
    pub entered: Option<EnterTile>,
    pub constants: Vec<(usize, Pinned)>,
    /// A status of `n > 0` means `faults[n - 1]`.
    pub faults: Vec<Error>,
    pub calls: Vec<LibraryCall>,
    pub lists: Vec<ListTile>,
    pub sequences: Vec<SequenceTile>,
    pub selections: Vec<SelectionTile>,
    pub offloads: Vec<OffloadTile>,
    /// The rows that a model needs in a morsel to run at its full speed, or 0 without one.
    pub model_rows: usize,
    /// Each model, and where the rows that it scores are counted.
    pub scored: Vec<(Arc<str>, usize)>,
    pub groups: Option<GroupLayout>,
    pub table: Option<TableLayout>,
    pub output: Option<Output>,
    /// A tile of one row, for the key that rows must not come after. It starts as NULL, which lets all through.
    pub bound: Option<TileColumn>,
}

#[derive(Debug)]
pub struct Output {
    pub schema: SchemaRef,
    pub columns: Vec<TileColumn>,
    /// A morsel may stop once it has yielded this many rows.
    pub enough: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct TableLayout {
    pub row_words: usize,
    pub index: TableIndex,
    /// Rows hold handles, so the arrays of every morsel must be kept.
    pub has_handles: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableIndex {
    Chain,
    /// Locators are below this.
    Bitmap(usize),
    /// One chain in the order of the locators, which can be entered at any row.
    Sorted,
    Hash,
}

#[derive(Debug)]
pub struct EnterTile {
    /// The number of the index.
    pub index: u32,
    pub layout: IndexLayout,
    /// The places of the rows' hashes, of each part of their keys and values, and of the [`Turn`].
    pub hashes: usize,
    pub arrays: Vec<usize>,
    pub turn: usize,
}

/// Entries start as zeros.
#[derive(Clone, Copy, Debug, Default)]
pub struct IndexLayout {
    pub entry_bytes: usize,
    pub run: Option<RunLayout>,
}

#[derive(Clone, Copy, Debug)]
pub struct RunLayout {
    /// Offsets in an entry. The length has 32 bits.
    pub address: usize,
    pub length: usize,
    pub row_bytes: usize,
}

#[derive(Debug)]
pub struct InputColumn {
    /// In the batch.
    pub position: usize,
    /// Of its [`ColumnView`].
    pub view: usize,
    pub access: Access,
    pub nullable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Bits,
    /// Values of this many bytes.
    Fixed(usize),
    /// Arrow's string views.
    Views,
    Handles,
}

/// An address that stays valid while this lives.
#[derive(Debug)]
pub struct Pinned {
    pub address: usize,
    _owner: Arc<dyn Any + Send + Sync>,
}

impl Pinned {
    /// `part` finds memory that `owner` owns.
    pub fn new<T: Send + Sync + 'static, U: ?Sized>(owner: Arc<T>, part: impl FnOnce(&T) -> &U) -> Self {
        Self { address: std::ptr::from_ref(part(&owner)).cast::<u8>() as usize, _owner: owner }
    }

    /// The `values` and the `buffers` of a [`ColumnView`] of these strings.
    pub fn strings(strings: &StringViewArray) -> [Self; 2] {
        let addresses = strings.data_buffers().iter().map(|buffer| buffer.as_ptr() as usize).chain([0]);
        let owner = Arc::new((strings.clone(), addresses.collect::<Vec<_>>()));
        [Self::new(owner.clone(), |owner| &owner.0.views()[..]), Self::new(owner, |owner| &owner.1[..])]
    }
}

/// One column of a tile.
#[derive(Clone, Debug)]
pub struct TileColumn {
    pub data_type: DataType,
    pub cells: Cells,
    pub values: usize,
    /// A byte for each row.
    pub valid: Option<usize>,
}

#[derive(Clone, Debug)]
pub enum Cells {
    Bool,
    /// Signed integers of this many bytes, whatever the width of the type.
    Int(usize),
    Float(usize),
    /// The heads of [`crate::text::Text`]s. Their tails are at this place.
    String(usize),
    /// 32-bit positions in a dictionary.
    Code(StringViewArray),
    Handle,
}

#[derive(Debug)]
pub struct LibraryCall {
    pub function: Arc<dyn BatchFunction>,
    /// A byte for each row, set where the function is to be called.
    pub guard: Option<usize>,
    pub arguments: Vec<TileColumn>,
    pub result: TileColumn,
}

/// A column of lists, and the same values as a tensor program holds them: element by element, with rows adjacent.
#[derive(Debug)]
pub struct ListTile {
    pub model: Arc<str>,
    pub lists: TileColumn,
    pub ty: TensorType,
    pub null_is_nan: bool,
    pub elements: usize,
    /// The rows from one element to the next.
    pub stride: usize,
    /// A byte for each row, set where the tensor is not NULL.
    pub complete: usize,
}

/// The sequences that a tensor program reads from a tile, and writes to it.
#[derive(Debug)]
pub struct SequenceTile {
    pub model: Arc<str>,
    /// A byte for each row, set where the results are not NULL.
    pub complete: usize,
    pub inputs: Vec<SequenceColumn>,
    pub outputs: Vec<SequenceColumn>,
    pub batch: BatchLayout,
}

#[derive(Debug)]
pub struct SequenceColumn {
    pub lists: TileColumn,
    pub item: TensorType,
    pub null_is_nan: bool,
    /// The place of the items of a batch, in its first panel.
    pub tensor: usize,
}

/// Some rows of a tile, with their items end to end in panels. In a panel, a tensor is held element by element,
/// with the items adjacent.
#[derive(Clone, Copy, Debug)]
pub struct BatchLayout {
    pub panel_items: usize,
    pub panel_bytes: usize,
    pub most_rows: usize,
    /// The places of the numbers of rows and items.
    pub rows: usize,
    pub items: usize,
    /// A word for each row, and one more: the first of its items.
    pub starts: usize,
    /// A byte for each row and item of the panels in use, set where there is one.
    pub live_rows: usize,
    pub live_items: usize,
    /// A tensor of the position of each item in its row.
    pub positions: usize,
    /// The scratch space of attention.
    pub scores: usize,
}

/// The columns of a model that scores only some rows of its tile.
#[derive(Debug)]
pub struct SelectionTile {
    pub model: Arc<str>,
    /// A byte for each row, set where it wants results and they are not NULL.
    pub complete: usize,
    /// The place of the number of rows to score.
    pub count: usize,
    pub inputs: Vec<SelectedColumn>,
    pub outputs: Vec<SelectedColumn>,
    /// Even with no memo, incomplete rows are left out.
    pub packs: bool,
    pub memo: Option<MemoSite>,
}

#[derive(Debug)]
pub struct SelectedColumn {
    pub column: TileColumn,
    pub list: Option<TensorList>,
}

#[derive(Clone, Debug)]
pub struct TensorList {
    /// Of an item, if this is a sequence.
    pub ty: TensorType,
    pub null_is_nan: bool,
    pub is_sequence: bool,
}

/// A tile whose model runs on an accelerator.
#[derive(Debug)]
pub struct OffloadTile {
    pub model: Arc<str>,
    pub scorer: Arc<dyn Scorer>,
    /// The operations for a row.
    pub work: usize,
    /// A byte for each row, set where it wants results and they are not NULL.
    pub complete: usize,
    pub inputs: Vec<OffloadInput>,
    pub outputs: Vec<(TileColumn, TensorList)>,
    /// The place of each array of the tile but the outputs, and the bytes of its cells.
    pub arrays: Vec<(usize, usize)>,
    /// The places of the numbers of rows that the CPU is to score, that then go on, and that the accelerator has scored.
    pub cpu_rows: usize,
    pub ready_rows: usize,
    pub scored: usize,
}

#[derive(Debug)]
pub enum OffloadInput {
    /// Held element by element, each `stride` rows after the last.
    Scalars {
        ty: TensorType,
        elements: usize,
        stride: usize,
    },
    List(TileColumn, TensorList),
}

#[derive(Debug)]
pub struct MemoSite {
    /// Sites that compute the same function have the same, and share their results.
    pub signature: u64,
    pub forests: Vec<Forest>,
    /// The operations for a row of the model, and of looking it up.
    pub work: usize,
    pub cost: usize,
}

/// Rows start as zeros. The first word of each is its hash.
#[derive(Clone, Copy, Debug)]
pub struct GroupLayout {
    pub row_words: usize,
    /// For an array, its length. A row of it is in use once its hash is not zero.
    pub array_rows: Option<usize>,
    /// The first row is in use from the start.
    pub always_one: bool,
}
