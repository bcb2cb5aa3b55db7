//! Forms of a model's data that are worth keeping from one query to the next, such as packed weights.

use std::any::Any;
use std::sync::{Arc, Mutex, PoisonError};

/// Past this many forms, the one that was used longest ago is dropped.
const MOST_FORMS: usize = 8;

type Entry = (Box<dyn Any + Send>, Arc<dyn Any + Send + Sync>);

/// The one that was used last comes last.
#[derive(Default)]
pub(super) struct Derived(Mutex<Vec<Entry>>);

impl Derived {
    /// `make` must not ask this for another form.
    pub fn get<K: Any + Send + PartialEq, T: Any + Send + Sync>(&self, key: K, make: impl FnOnce() -> T) -> Arc<T> {
        let mut forms = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let known = forms.iter().position(|(known, form)| known.downcast_ref() == Some(&key) && (**form).is::<T>());
        let form = known.and_then(|at| forms.remove(at).1.downcast().ok()).unwrap_or_else(|| Arc::new(make()));
        if forms.len() == MOST_FORMS {
            forms.remove(0);
        }
        forms.push((Box::new(key), form.clone()));
        form
    }
}
