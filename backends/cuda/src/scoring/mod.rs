//! Scoring.
//!
//! ```text
//! workers ── write rows ──► open batches ──► a thread for each device ──► copy, launch, copy, on one of its streams
//!    ▲                      in pinned buffers                                           │
//!    └────────────────── parcels: each worker's own rows of the results ◄───────────────┘
//! ```
//!
//! A device takes a batch when it has a free stream and the batch is full or someone has flushed it. Until then the
//! batch grows, so batches are large exactly when the device is what the query waits for.

mod batch;
mod lanes;
mod pool;
mod queue;
mod service;
mod shape;

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;
use tenrel_plan::tensor::accelerator::{Call, Parcel, Scorer, Writer};
use tenrel_plan::{Control, Result};

pub(crate) use self::service::Service;
use self::shape::{Shape, Site};
use crate::Placer;
use crate::driver::Attempt;

pub(crate) struct ModelScorer {
    placer: Placer,
    site: Arc<Site>,
    /// By the items that sequences are padded to.
    shapes: Mutex<HashMap<usize, Arc<Shape>>>,
}

impl ModelScorer {
    pub fn new(placer: Placer, call: Call) -> Self {
        Self { placer, site: Arc::new(Site::new(call)), shapes: Mutex::default() }
    }

    fn shape(&self, items: usize) -> Attempt<Arc<Shape>> {
        let mut shapes = self.shapes.lock();
        if let Some(shape) = shapes.get(&items) {
            return Ok(shape.clone());
        }
        let shape = Arc::new(Shape::new(self.site.clone(), items)?);
        Ok(shapes.entry(items).or_insert(shape).clone())
    }
}

impl Scorer for ModelScorer {
    fn send(&self, items: usize, rows: usize, control: &Control, write: Writer) -> Result<Option<Box<dyn Parcel>>> {
        let service = self.placer.gpus.service();
        let Some(device) = service.any_device().filter(|_| !self.site.is_refused()) else { return Ok(None) };
        let sent = self.shape(items).and_then(|shape| service.send(&shape, rows, &self.placer, control, write));
        control.check()?;
        let claim = sent.inspect_err(|failure| self.site.give_up(device, failure)).ok().flatten();
        Ok(claim.map(|claim| Box::new(claim) as _))
    }

    fn flush(&self) {
        if !self.shapes.lock().is_empty() {
            self.placer.gpus.service().queue.flush(|shape| Arc::ptr_eq(&shape.site, &self.site));
        }
    }
}

/// A batch that an error has left open gives its buffer back.
impl Drop for ModelScorer {
    fn drop(&mut self) {
        self.flush();
    }
}

impl fmt::Debug for ModelScorer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ModelScorer").field(&self.site.call.model).finish()
    }
}
