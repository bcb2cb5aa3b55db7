//! The variables that configure the hub's Python client, which mean the same here.

use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs};

use tenrel_plan::Result;

use crate::damaged;

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn path(name: &str) -> Option<PathBuf> {
    let path = PathBuf::from(env::var_os(name).filter(|value| !value.is_empty())?);
    match path.strip_prefix("~") {
        Ok(rest) => Some(env::home_dir()?.join(rest)),
        Err(_) => Some(path),
    }
}

fn home() -> Option<PathBuf> {
    let caches = || path("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
    path("HF_HOME").or_else(|| Some(caches()?.join("huggingface")))
}

pub fn cache() -> Result<PathBuf> {
    let folder = path("HF_HUB_CACHE").or_else(|| path("HUGGINGFACE_HUB_CACHE")).or_else(|| Some(home()?.join("hub")));
    folder.ok_or_else(|| damaged("there is no home folder to keep downloads in").with_help("set HF_HOME"))
}

pub fn endpoint() -> String {
    variable("HF_ENDPOINT").unwrap_or_else(|| "https://huggingface.co".into())
}

pub fn is_offline() -> bool {
    let value = variable("HF_HUB_OFFLINE").or_else(|| variable("TRANSFORMERS_OFFLINE"));
    value.is_some_and(|value| ["1", "on", "yes", "true"].contains(&value.to_lowercase().as_str()))
}

/// `HF_TOKEN`, or what `hf auth login` saved.
pub fn token() -> Option<String> {
    let saved = || fs::read_to_string(path("HF_TOKEN_PATH").or_else(|| Some(home()?.join("token")))?).ok();
    Some(variable("HF_TOKEN").or_else(saved)?.trim().to_owned()).filter(|token| !token.is_empty())
}

/// A variable that counts seconds.
pub fn timeout(name: &str) -> Duration {
    const DAY: u64 = 24 * 60 * 60;
    Duration::from_secs(variable(name).and_then(|seconds| seconds.parse().ok()).unwrap_or(10).clamp(1, DAY))
}
