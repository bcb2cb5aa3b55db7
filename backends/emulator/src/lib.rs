//! Interprets the PTX that Tenrel emits, so that its kernels can be tested with no GPU. Only tests depend on it.
//!
//! It is stricter than a GPU. These are errors: an access that is outside an allocation or is not aligned; reading what
//! was never written; two threads that touch one place with no barrier between them, if either writes; a barrier that
//! some thread never reaches; and any instruction that it does not know.
//!
//! Built as a shared library, it also stands in for CUDA's driver: see `driver`.

mod arithmetic;
mod driver;
mod grid;
mod memory;
mod parse;

pub use memory::Memory;
pub use parse::Module;

pub type Result<T> = std::result::Result<T, String>;
