//! Between two rounds of a fixpoint: what the rows that were derived change in a relation that is more than a set.

mod choice;
mod equivalence;
mod lattice;
mod words;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use tenrel_plan::fixpoint::{Merge, Relation};
use tenrel_plan::{Control, Reservation, Result};

use self::choice::Choice;
use self::equivalence::Equivalence;
use self::lattice::Lattice;
use self::words::Rows;

pub struct Merger {
    schema: SchemaRef,
    kind: Kind,
    memory: Reservation,
}

enum Kind {
    Choice(Choice),
    Equivalence(Equivalence),
    Lattice(Lattice),
}

pub struct Merged {
    pub added: Vec<RecordBatch>,
    /// Rows that were added earlier, and that these replace.
    pub retired: Vec<RecordBatch>,
}

impl Merger {
    /// A set or a bag needs none.
    pub fn new(relation: &Relation, control: &Arc<Control>) -> Option<Self> {
        let kind = match &relation.merge {
            Merge::Bag | Merge::Set => return None,
            Merge::Choice(keys) => Kind::Choice(Choice::new(keys)),
            Merge::Equivalence => Kind::Equivalence(Equivalence::new(true)),
            Merge::Classes => Kind::Equivalence(Equivalence::new(false)),
            Merge::Lattice(joins) => Kind::Lattice(Lattice::new(&relation.schema, joins)),
        };
        Some(Self { schema: relation.schema.clone(), kind, memory: Reservation::new(control, "a fixpoint") })
    }

    pub fn merge(&mut self, derived: &[RecordBatch]) -> Result<Merged> {
        let rows = Rows::read(&self.schema, derived)?;
        let (mut added, mut retired) = (Rows::new(rows.width), Rows::new(rows.width));
        let bytes = match &mut self.kind {
            Kind::Choice(choice) => choice.merge(&rows, &mut added),
            Kind::Equivalence(classes) => classes.merge(&rows, &mut added, &mut self.memory)?,
            Kind::Lattice(lattice) => lattice.merge(&rows, &mut added, &mut retired)?,
        };
        self.memory.resize(bytes)?;
        Ok(Merged { added: added.write(&self.schema)?, retired: retired.write(&self.schema)? })
    }
}
