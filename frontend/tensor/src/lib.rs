//! The tensor language.
