//! What a statement asks for once its names are bound, and the catalog that they are bound against.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::logical_expr::LogicalPlan;
use tenrel_plan::tensor::Function;
use tenrel_plan::{Batches, Control, Result};

use crate::{Destination, Examples, External, ProgramOutput};

/// Names are matched whatever their letter case.
pub trait Catalog {
    /// Like [`Self::function`], it fails if what is stored cannot be read.
    fn relation(&self, name: &str) -> Result<Option<Relation>>;

    fn relation_names(&self) -> Vec<String>;

    fn function(&self, name: &str) -> Result<Option<Callee>>;

    fn function_names(&self) -> Vec<String>;

    fn program_output(&self, program: &Name, relation: &Name) -> Result<ProgramOutput>;

    fn report(&self, report: Report, model: &Name) -> Result<RecordBatch>;

    fn evaluation(&self, model: &Name) -> Result<Evaluation>;

    /// Of the statement. Binding it reads text files through, to find their types.
    fn control(&self) -> Arc<Control>;

    fn threads(&self) -> usize;
}

pub enum Callee {
    /// A model or a tensor function.
    Tensor(Arc<Function>),
    External(External),
}

/// What a trained model can list.
#[derive(Clone, Copy)]
pub enum Report {
    History,
    Weights,
}

/// Makes the columns of a result from all the rows of a query.
pub type Summarize = Arc<dyn Fn(Batches) -> Result<Vec<ArrayRef>> + Send + Sync>;

/// How the metrics of a trained model are computed.
pub struct Evaluation {
    pub scorer: Arc<Function>,
    pub label: Option<String>,
    pub schema: SchemaRef,
    /// Takes rows of the scorer's result and the label.
    pub summarize: Summarize,
}

pub enum Relation {
    Table {
        layout: Arc<Layout>,
        rows: Arc<dyn TableProvider>,
        /// The same rows with one more column, which identifies each to a change.
        identified_rows: Arc<dyn TableProvider>,
    },
    /// The statement that created it. It is bound at each use, and so sees what was replaced since.
    View(Arc<str>),
}

/// What `CREATE TABLE` declares.
#[derive(Debug)]
pub struct Layout {
    pub schema: SchemaRef,
    /// The statement that declared it, if some column has a default. Like a view, that is bound at each use.
    pub statement: Option<Arc<str>>,
    /// Sets of columns in which no two rows may agree.
    pub keys: Vec<Vec<usize>>,
}

/// A word or a string of the user's, as it was spelt.
#[derive(Clone, Debug)]
pub struct Name {
    pub text: String,
    pub span: Range<usize>,
}

/// A plan whose types are checked, and the names of its columns as users see them.
#[derive(Clone)]
pub struct Query {
    pub plan: LogicalPlan,
    pub names: Vec<String>,
}

/// What `CREATE` does if the name is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    Refuse,
    Replace,
    Keep,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Object {
    Table,
    View,
    Model,
    Function,
    Program,
}

impl Object {
    pub fn word(self) -> &'static str {
        match self {
            Self::Table => "table",
            Self::View => "view",
            Self::Model => "model",
            Self::Function => "function",
            Self::Program => "program",
        }
    }
}

/// Each change is planned as a query for the rows that it affects.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// The query gives the new rows.
    Insert,
    /// The query gives the new rows, and in its last column the ids of those that they replace.
    Update,
    /// The query gives row ids.
    Delete,
}

/// `OPTIONS (...) AS query`
pub struct Training {
    /// Each with its value, or with the items of its list.
    pub options: Vec<(Name, Vec<Name>)>,
    pub examples: Examples,
}

pub enum Command {
    Query(Query),
    CreateTable {
        name: Name,
        existing: Existing,
        is_temporary: bool,
        layout: Layout,
        rows: Option<Query>,
    },
    /// It changes nothing, as no query reads an index.
    CreateIndex,
    CreateView {
        name: Name,
        existing: Existing,
        is_temporary: bool,
        statement: Arc<str>,
    },
    CreateModel {
        name: Name,
        existing: Existing,
        path: Name,
    },
    TrainModel {
        name: Name,
        existing: Existing,
        training: Box<Training>,
    },
    ExportModel {
        name: Name,
        path: Name,
    },
    /// `definition` is the text from the function's name on.
    CreateFunction {
        name: Name,
        existing: Existing,
        definition: Name,
    },
    /// `definition` is the text between the quotes.
    CreateProgram {
        name: Name,
        existing: Existing,
        definition: Name,
    },
    Drop {
        object: Object,
        names: Vec<Name>,
        if_exists: bool,
    },
    Change {
        change: Change,
        table: Name,
        rows: Query,
    },
    Copy {
        rows: Query,
        destination: Destination,
    },
    Begin,
    Commit,
    Rollback,
    /// With no value, `RESET`.
    Set {
        setting: Name,
        value: Option<Name>,
    },
    /// One setting, or all.
    Show(Option<Name>),
    List(Object),
    Describe(Query),
    DescribeFunction(Object, Name),
    DescribeProgram(Name),
    Explain {
        analyze: bool,
        level: Option<Name>,
        query: Query,
    },
    ExplainTraining {
        analyze: bool,
        level: Option<Name>,
        name: Name,
        training: Box<Training>,
    },
}
