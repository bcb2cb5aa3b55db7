//! Runs plans on DataFusion, with compiled regions inside them.
//!
//! A [`Region`] is one operator. Its inputs are DataFusion's streams, which its workers pull from themselves, or
//! stored tables, which they read as they are encoded. A [`Solution`] is another, which solves rules on all the rows of
//! its inputs.

mod executor;
mod fence;
mod fixpoint;
mod narrow;
mod node;
mod problem;
mod region;
mod stream;
mod table;
mod watch;

pub use executor::{Executable, Executor, Run};
pub use fixpoint::Solution;
pub use problem::Problem;
pub use region::Region;
pub use stream::with_deep_stack;
pub use table::StoredTable;
