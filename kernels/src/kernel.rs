//! Naming a function for generated code.

/// A C function that takes `arity` 64-bit words and returns one.
#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    pub name: &'static str,
    pub arity: usize,
    pub address: fn() -> usize,
}

/// Defines `extern "C"` functions, and a [`Kernel`] constant for each.
///
/// Only generated code calls them. It upholds what each one's comment asks of its arguments.
macro_rules! kernels {
    ($($(#[$doc:meta])* $constant:ident = fn $name:ident($($argument:ident: $ty:ty),*) -> $result:ty $body:block)*) => {$(
        $(#[$doc])*
        pub const $constant: $crate::Kernel = $crate::Kernel {
            name: stringify!($name),
            arity: [$(stringify!($argument)),*].len(),
            address: || $name as *const () as usize,
        };

        const _: () = assert!(size_of::<$result>() == 8 $(&& size_of::<$ty>() == 8)*);

        extern "C" fn $name($($argument: $ty),*) -> $result $body
    )*};
}

pub(crate) use kernels;
