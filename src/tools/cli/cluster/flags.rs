//! The flags of `--cluster`. The comments on the fields are their help text.

use std::ffi::OsString;

pub const HELP: &str = "\
Cluster Manager Commands:
  create       HOST:PORT ...            --cluster-replicas
  check        HOST:PORT                --cluster-search-multiple-owners
  info         HOST:PORT
  fix          HOST:PORT                --cluster-search-multiple-owners, --cluster-replace,
                                        --cluster-fix-with-unreachable-masters
  reshard      HOST:PORT                --cluster-from, --cluster-to, --cluster-slots,
                                        --cluster-timeout, --cluster-pipeline, --cluster-replace
  rebalance    HOST:PORT                --cluster-weight, --cluster-use-empty-masters,
                                        --cluster-threshold, --cluster-simulate,
                                        --cluster-timeout, --cluster-pipeline, --cluster-replace
  add-node     NEW_HOST:PORT HOST:PORT  --cluster-slave, --cluster-master-id
  del-node     HOST:PORT NODE_ID
  call         HOST:PORT COMMAND ...    --cluster-only-masters, --cluster-only-replicas
  set-timeout  HOST:PORT MILLISECONDS
  import       HOST:PORT                --cluster-from, --cluster-from-user, --cluster-from-pass,
                                        --cluster-from-askpass, --cluster-copy, --cluster-replace
  backup       HOST:PORT FOLDER

HOST:PORT is any working node of the cluster. --cluster-yes accepts every plan without asking.
`reddle cli --help` describes each flag.
";

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Subcommand {
    Create,
    Check,
    Info,
    Fix,
    Reshard,
    Rebalance,
    AddNode,
    DelNode,
    Call,
    SetTimeout,
    Import,
    Backup,
    Help,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterFlags {
    /// Manage a cluster. `--cluster help` shows the operands
    #[arg(long = "cluster", value_name = "COMMAND", ignore_case = true)]
    pub subcommand: Option<Subcommand>,
    /// Accept the plan without asking, as REDISCLI_CLUSTER_YES=1 does
    #[arg(long = "cluster-yes")]
    pub accepts_all: bool,
    /// How many replicas each master of a new cluster gets
    #[arg(long = "cluster-replicas", value_name = "N", default_value_t = 0)]
    pub replicas: u16,
    /// Also look for keys on masters that do not own their slot
    #[arg(long = "cluster-search-multiple-owners")]
    pub searches_multiple_owners: bool,
    /// Give away the slots of masters that do not answer, and lose their keys
    #[arg(long = "cluster-fix-with-unreachable-masters")]
    pub fixes_with_unreachable_masters: bool,
    /// For reshard, the sources' IDs with commas between, or `all`. For import, the source's HOST:PORT
    #[arg(long = "cluster-from", value_name = "SOURCE")]
    pub from: Option<String>,
    /// The node that receives the slots
    #[arg(long = "cluster-to", value_name = "ID")]
    pub to: Option<String>,
    /// How many slots to move
    #[arg(long = "cluster-slots", value_name = "N")]
    pub slots: Option<String>,
    /// The limit for one MIGRATE, and for a wait until the nodes agree
    #[arg(
        long = "cluster-timeout",
        value_name = "MILLISECONDS",
        default_value_t = 60_000
    )]
    pub timeout_millis: u32,
    /// How many keys one MIGRATE moves
    #[arg(long = "cluster-pipeline", value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    pub pipeline: u32,
    /// Overwrite keys that the receiving node has already
    #[arg(long = "cluster-replace")]
    pub replaces: bool,
    /// A master's share of the slots, where the default is 1. The start of an ID is enough
    #[arg(long = "cluster-weight", value_name = "ID=WEIGHT", num_args = 1..)]
    weights: Vec<String>,
    /// Also give slots to masters that have none
    #[arg(long = "cluster-use-empty-masters")]
    pub uses_empty_masters: bool,
    /// Rebalance only if some master is further than this from its share
    #[arg(
        long = "cluster-threshold",
        value_name = "PERCENT",
        default_value_t = 2.0
    )]
    pub threshold: f64,
    /// Show what rebalance would move, and move nothing
    #[arg(long = "cluster-simulate")]
    pub simulates: bool,
    /// Add the node as a replica
    #[arg(long = "cluster-slave", visible_alias = "cluster-replica")]
    pub adds_replica: bool,
    /// The new replica's master [default: the one with the fewest replicas]
    #[arg(
        long = "cluster-master-id",
        alias = "cluster-primary-id",
        value_name = "ID"
    )]
    pub master_id: Option<String>,
    /// Call the masters only
    #[arg(
        long = "cluster-only-masters",
        alias = "cluster-only-primaries",
        conflicts_with = "only_replicas"
    )]
    pub only_masters: bool,
    /// Call the replicas only
    #[arg(long = "cluster-only-replicas")]
    pub only_replicas: bool,
    /// The user to log in as at the source of an import
    #[arg(long = "cluster-from-user", value_name = "USER")]
    pub from_user: Option<OsString>,
    /// That user's password
    #[arg(
        long = "cluster-from-pass",
        value_name = "PASSWORD",
        allow_hyphen_values = true
    )]
    pub from_password: Option<OsString>,
    /// Ask for that password
    #[arg(long = "cluster-from-askpass")]
    pub asks_from_password: bool,
    /// Leave imported keys at their source too
    #[arg(long = "cluster-copy")]
    pub copies: bool,
}

impl ClusterFlags {
    /// The values of `--cluster-weight`, each as the start of an ID and a weight.
    pub fn weights(&self) -> impl Iterator<Item = (&str, &str)> {
        self.weights.iter().filter_map(|word| word.split_once('='))
    }

    /// `--cluster-weight` takes any number of values, so it also takes an address that follows them.
    pub fn operands_after_weights(&self) -> impl Iterator<Item = OsString> {
        let operands = self.weights.iter().filter(|word| !word.contains('='));
        operands.map(OsString::from)
    }
}
