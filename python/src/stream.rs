//! Tables cross to and from Python by Arrow's C stream interface, which copies no column.

#![allow(unsafe_code)]

use std::ffi::CStr;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use tenrel::arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use tenrel::arrow::datatypes::SchemaRef;
use tenrel::arrow::error::ArrowError;
use tenrel::arrow::ffi_stream::{ArrowArrayStreamReader, FFI_ArrowArrayStream};

const CAPSULE: &CStr = c"arrow_array_stream";

pub struct Batches {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

/// Reads all of any object that has `__arrow_c_stream__`.
impl FromPyObject<'_, '_> for Batches {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let unreadable = |error: ArrowError| PyValueError::new_err(format!("cannot read the table: {error}"));
        let capsule = object.call_method0("__arrow_c_stream__")?.cast_into::<PyCapsule>()?;
        let pointer = capsule.pointer_checked(Some(CAPSULE))?;
        // SAFETY: a capsule of this name holds such a stream. It is moved out, which leaves the capsule a released one.
        let reader = unsafe { ArrowArrayStreamReader::from_raw(pointer.as_ptr().cast()) }.map_err(unreadable)?;
        Ok(Self { schema: reader.schema(), batches: reader.collect::<Result<_, _>>().map_err(unreadable)? })
    }
}

#[pyclass(frozen, name = "Batches", module = "tenrel._native")]
pub struct Exported(Batches);

impl<'py> IntoPyObject<'py> for Batches {
    type Target = Exported;
    type Output = Bound<'py, Exported>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        Bound::new(py, Exported(self))
    }
}

#[pymethods]
impl Exported {
    /// The interface lets a producer ignore the schema that is asked for.
    #[pyo3(signature = (requested_schema = None))]
    fn __arrow_c_stream__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Py<PyAny>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        drop(requested_schema);
        let reader = RecordBatchIterator::new(self.0.batches.clone().into_iter().map(Ok), self.0.schema.clone());
        PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), CAPSULE)
    }
}
