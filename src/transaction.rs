//! `BEGIN`, `COMMIT` and `ROLLBACK`. A transaction reads the database as it was when it began, with its own changes.
//! It holds no lock between statements: of two that change one object, the first to commit wins.

use std::sync::Arc;

use tenrel_plan::{Error, ErrorKind, Result};

use crate::Rows;
use crate::catalog::Slots;
use crate::database::Writer;

/// The transaction of a session, if it has one.
#[derive(Default)]
pub(crate) struct Transaction(Option<Open>);

struct Open {
    base: Arc<Slots>,
    current: Arc<Slots>,
    has_failed: bool,
}

fn misuse(message: &str) -> Error {
    Error::new(ErrorKind::Transaction, message)
}

impl Transaction {
    pub(crate) fn slots(&self) -> Option<Arc<Slots>> {
        self.0.as_ref().map(|open| open.current.clone())
    }

    pub(crate) fn begin(&mut self, base: Arc<Slots>) -> Result<Rows> {
        if self.0.is_some() {
            return Err(misuse("a transaction is open already").with_help("end it with COMMIT or ROLLBACK"));
        }
        self.0 = Some(Open { current: base.clone(), base, has_failed: false });
        Ok(Rows::done("transaction begun"))
    }

    fn end(&mut self) -> Result<Open> {
        self.0.take().ok_or_else(|| misuse("no transaction is open").with_help("start one with BEGIN"))
    }

    /// It ends even if this fails.
    pub(crate) fn commit(&mut self, writer: &mut Writer) -> Result<Rows> {
        let Open { base, current, has_failed } = self.end()?;
        if has_failed {
            return Err(misuse("a change in the transaction has failed, so it is rolled back"));
        }
        writer.commit(&base, &current).map(|()| Rows::done("transaction committed"))
    }

    pub(crate) fn roll_back(&mut self) -> Result<Rows> {
        self.end().map(|_| Rows::done("transaction rolled back"))
    }

    pub(crate) fn check_is_sound(&self) -> Result<()> {
        match &self.0 {
            Some(Open { has_failed: true, .. }) => {
                Err(misuse("a change in the transaction has failed").with_help("end it with ROLLBACK"))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn fail(&mut self) {
        self.0.iter_mut().for_each(|open| open.has_failed = true);
    }

    pub(crate) fn advance(&mut self, next: Arc<Slots>) {
        self.0.iter_mut().for_each(|open| open.current = next.clone());
    }
}
