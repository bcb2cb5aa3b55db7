//! Runs plans on DataFusion, with compiled regions inside them.
//!
//! A [`Region`] is one operator. Its inputs are DataFusion's streams, which its workers pull from themselves, or
//! stored tables, which they read as they are encoded.

mod executor;
mod fence;
mod narrow;
mod region;
mod stream;
mod table;
mod watch;

pub use executor::{Executable, Executor, Run};
pub use region::Region;
pub use stream::with_deep_stack;
pub use table::StoredTable;
