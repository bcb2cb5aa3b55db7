//! `hf://` names. The environment configures the client, so each case runs in a process of its own.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, thread};

use tempfile::TempDir;

use super::fixture;
use super::mock_hub::{PAUSE, Reply, Request, Server};
use crate::shell::interrupt;

const ENCODER: &str = "distilbert_sentences";
const CLASSIFIER: &str = "distilbert_classifier";

/// Somebody with an empty home folder.
struct User {
    home: TempDir,
    variables: Vec<(&'static str, &'static str)>,
}

impl User {
    fn new() -> Self {
        Self { home: tempfile::tempdir().unwrap(), variables: vec![] }
    }

    fn cache(&self) -> PathBuf {
        self.home.path().join(".cache/huggingface/hub/models--org--name")
    }

    fn has_only_whole_files(&self) -> bool {
        fs::read_dir(self.cache().join("blobs")).unwrap().all(|blob| blob.unwrap().path().extension().is_none())
    }

    fn command(&self, hub: &Server, sql: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tenrel"));
        command.env_clear().envs(env::vars_os().filter(|(name, _)| name == "LD_LIBRARY_PATH"));
        command.env("HOME", self.home.path()).env("HF_ENDPOINT", &hub.address).envs(self.variables.clone());
        command.current_dir(self.home.path()).args(["--format", "csv", "-c", sql]);
        command
    }

    fn run(&self, hub: &Server, sql: &str) -> Result<String, String> {
        let output = self.command(hub, sql).output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(matches!(output.status.code(), Some(0 | 1)), "{stderr}");
        if output.status.success() { Ok(stdout) } else { Err(stderr) }
    }

    fn score(&self, hub: &Server, source: impl AsRef<Path>) -> Result<String, String> {
        self.run(hub, &format!("CREATE MODEL m FROM '{}'; SELECT m('Not good') AS y", source.as_ref().display()))
    }

    #[track_caller]
    fn check(&self, hub: &Server, source: impl AsRef<Path>, model: &str) {
        assert_eq!(self.score(hub, source).unwrap(), self.score(hub, fixture(model)).unwrap());
    }

    #[track_caller]
    fn fails(&self, hub: &Server, source: &str, words: &str) {
        let error = self.score(hub, source).unwrap_err();
        assert!(error.contains(words), "expected '{words}' in: {error}");
    }
}

fn serve(model: &str, request: &Request) -> Reply {
    Reply::from_folder(&fixture(model), if model == ENCODER { 'a' } else { 'b' }, request)
}

fn hub_with(model: &'static str) -> Server {
    Server::start(move |request| Some(serve(model, request)))
}

/// Its replies about the encoder's weights are changed.
fn hub_with_weights(change: impl Fn(Reply) -> Reply + Send + 'static) -> Server {
    Server::start(move |request| {
        let reply = serve(ENCODER, request);
        Some(if request.file() == "model.safetensors" { change(reply) } else { reply })
    })
}

#[test]
fn a_model_is_downloaded_once_into_the_usual_cache() {
    for (model, commit) in [(ENCODER, "a".repeat(40)), (CLASSIFIER, "b".repeat(40))] {
        let (user, hub) = (User::new(), hub_with(model));
        user.check(&hub, "hf://org/name", model);
        let pinned = format!("/org/name/resolve/{commit}/");
        assert!(hub.take_requests()[1..].iter().all(|request| request.path.starts_with(&pinned)));
        assert_eq!(fs::read_to_string(user.cache().join("refs/main")).unwrap(), commit);

        user.check(&hub, "hf://org/name", model);
        let requests: Vec<_> = hub.take_requests().iter().map(|r| format!("{} {}", r.method, r.path)).collect();
        assert_eq!(requests, ["HEAD /org/name/resolve/main/config.json"]);
        user.check(&hub, user.cache().join("snapshots").join(commit), model);
    }
}

#[test]
fn revisions_are_kept_apart() {
    let (user, silent) = (User::new(), Server::start(|_| None));
    let hub = hub_with(CLASSIFIER);
    user.check(&hub, "hf://org/name@refs/pr/1", CLASSIFIER);
    assert_eq!(hub.take_requests()[0].path, "/org/name/resolve/refs%2Fpr%2F1/config.json");
    user.check(&hub_with(ENCODER), "hf://org/name", ENCODER);
    user.check(&silent, "hf://org/name@refs/pr/1", CLASSIFIER);
    user.check(&silent, format!("hf://org/name@{}", "a".repeat(40)), ENCODER);
    user.check(&hub, "hf://org/name", CLASSIFIER);
}

#[test]
fn the_cache_serves_without_the_hub() {
    let (mut user, hub, silent) = (User::new(), hub_with(ENCODER), Server::start(|_| None));
    user.fails(&silent, "hf://org/name", "cannot reach http://127.0.0.1");
    user.check(&hub, "hf://org/name", ENCODER);
    user.check(&silent, "hf://org/name", ENCODER);

    hub.take_requests();
    user.variables.push(("HF_HUB_OFFLINE", "1"));
    user.check(&hub, "hf://org/name", ENCODER);
    user.fails(&hub, "hf://org/other", "it is not in the cache, and HF_HUB_OFFLINE is set");
    assert!(hub.take_requests().is_empty());
}

#[test]
fn a_broken_download_spoils_nothing() {
    let (user, silent) = (User::new(), Server::start(|_| None));
    user.check(&hub_with(CLASSIFIER), "hf://org/name", CLASSIFIER);
    let broken = hub_with_weights(|reply| Reply { body: reply.body[..100].to_vec(), ..reply });
    user.fails(&broken, "hf://org/name", "model.safetensors: the download failed");
    assert!(user.has_only_whole_files());
    user.check(&silent, "hf://org/name", CLASSIFIER);
    user.check(&hub_with(ENCODER), "hf://org/name", ENCODER);
}

#[test]
fn ctrl_c_stops_a_download() {
    let hub = hub_with_weights(|reply| Reply { trickles: true, ..reply }.with("content-length", 1 << 30));
    let user = User::new();
    let mut child = user.command(&hub, "CREATE MODEL m FROM 'hf://org/name'").stderr(Stdio::null()).spawn().unwrap();
    while !hub.take_requests().iter().any(|request| request.method == "GET" && request.file() == "model.safetensors") {
        assert_eq!(child.try_wait().unwrap(), None);
        thread::sleep(PAUSE);
    }
    interrupt(&child);
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert!(user.has_only_whole_files());
}

#[test]
fn the_token_goes_to_the_hub_alone() {
    let store = hub_with(ENCODER);
    let location = format!("{}/org/name/resolve/main/model.safetensors", store.address);
    let hub = hub_with_weights(move |reply| {
        let redirect = Reply { headers: reply.headers, ..Reply::empty(302) }.with("content-length", 0);
        redirect.with("location", &location).with("x-linked-etag", "\"f00d\"").with("x-linked-size", reply.body.len())
    });
    let user = User { variables: vec![("HF_TOKEN", "made-up"), ("HF_HUB_CACHE", "~/elsewhere")], ..User::new() };
    user.check(&hub, "hf://org/name", ENCODER);
    assert!(hub.take_requests().iter().all(|request| request.authorization.as_deref() == Some("Bearer made-up")));
    assert!(matches!(store.take_requests()[..], [Request { authorization: None, .. }]));
    assert!(user.home.path().join("elsewhere/models--org--name/blobs/f00d").is_file());
}

#[test]
fn wrong_answers_are_explained() {
    let fails = |hub, words| User::new().fails(&hub, "hf://org/name", words);
    fails(Server::start(|_| Some(Reply::empty(401))), "does not exist, or is private or gated");
    fails(Server::start(|_| Some(Reply::empty(404))), "the hub has no model `org/name` with a revision `main`");
    fails(Server::start(|_| Some(Reply::empty(200))), "it is not a Hugging Face hub");
    fails(Server::start(|r| Some(Reply::empty(307).with("location", &r.path))), "redirects more than 10 times");
    fails(Server::start(|r| Some(serve(ENCODER, r).with("x-repo-commit", "../up"))), "names no commit");
    fails(hub_with_weights(|_| Reply::empty(503)), "answers 503");
    fails(hub_with_weights(|reply| reply.with("etag", "../up")), "no valid ETag");
    fails(hub_with_weights(|reply| reply.with("x-linked-size", 1u64 << 40)), "passes the limit of 8 GiB");
    fails(hub_with_weights(|reply| reply.with("x-linked-size", 9)), "is not the 9 bytes announced");
}

#[test]
fn a_pickle_is_refused_before_it_is_downloaded() {
    let hub = Server::start(|request| {
        let path = request.path.replace("model.safetensors", "gone").replace("pytorch_model.bin", "model.safetensors");
        Some(serve(ENCODER, &Request { path, ..request.clone() }))
    });
    User::new().fails(&hub, "hf://org/name", "its weights are a Python pickle");
    assert!(hub.take_requests().iter().all(|request| request.method == "HEAD" || request.path.ends_with(".json")));
}

#[test]
fn a_wrong_name_is_never_sent() {
    let (user, hub) = (User::new(), hub_with(ENCODER));
    for name in ["", "org//name", "../name", "org/name/file", "org/name@", "org/name@../up", "org/a b", "org/name?x"] {
        user.fails(&hub, &format!("hf://{name}"), "it is not the name of a model");
    }
    assert!(hub.take_requests().is_empty());
}

/// Small models of the same kinds stand in for those that the page names.
#[test]
fn the_examples_of_the_manual_run() {
    let hub = Server::start(|request| {
        let kinds = [("sst-2", "bert_classifier"), ("all-MiniLM", ENCODER), ("cross-encoder", "bert_cross_encoder")];
        Some(serve(kinds.iter().find(|(word, _)| request.path.contains(word))?.1, request))
    });
    let page = include_str!("../../../docs/text-models.md");
    let examples: Vec<_> = page.split("```").filter_map(|block| block.strip_prefix("sql hub\n")).collect();
    let output = User::new().run(&hub, &examples.concat()).unwrap();
    assert!(output.starts_with("stars,label,n\n"), "{output}");
}
