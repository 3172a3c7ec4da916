//! Why a `--cluster` subcommand stopped.

use super::Endpoint;
use crate::keyspace::SLOT_COUNT;
use crate::tools::cli::client::Failure;

pub type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Console(#[from] Failure),
    /// The reason has been printed already, and only the exit status remains to be set.
    #[error("Failed")]
    Reported,

    #[error("[ERR] Wrong number of arguments for specified --cluster sub command")]
    OperandCount,
    #[error("Invalid address format: {0}. It must be HOST:PORT")]
    Address(String),
    #[error("[ERR] Option '--cluster-from' is required for subcommand 'import'.")]
    NoImportSource,
    #[error("[ERR] Standard input ended before the question was answered")]
    NoAnswer,
    #[error("*** Please fix your cluster problems before {0}")]
    Unhealthy(&'static str),

    #[error("[ERR] Node {node} replied with error:\n{reply}")]
    Refused { node: Endpoint, reply: String },
    #[error("[ERR] Node {node} stopped answering. {cause}")]
    Lost { node: Endpoint, cause: Failure },
    #[error("[ERR] Node {0} is not configured as a cluster node.")]
    NotClustered(Endpoint),
    #[error("[ERR] Node {0} gave a CLUSTER NODES that cannot be read")]
    BadListing(Endpoint),
    #[error(
        "[ERR] Node {0} is not empty. Either the node already knows other nodes (check with CLUSTER NODES) or contains some key in database 0."
    )]
    NotEmpty(Endpoint),
    #[error("[ERR] {0} and {1} are the same node")]
    NamedTwice(Endpoint, Endpoint),
    #[error(
        "*** ERROR: Invalid configuration for cluster creation.\n\
         *** Redis Cluster requires at least 3 master nodes.\n\
         *** This is not possible with {nodes} nodes and {replicas} replicas per node.\n\
         *** At least {} nodes are required.",
        3 * (replicas + 1)
    )]
    TooFewNodes { nodes: usize, replicas: usize },
    #[error(
        "[ERR] The nodes still disagree after {0} ms. Can they reach each other's cluster bus ports?"
    )]
    NoAgreement(u32),
    #[error(
        "[ERR] New node already contains functions. Run FUNCTION FLUSH on it, and add it again."
    )]
    HasFunctions,
    #[error("[ERR] No such node ID {0}")]
    NoSuchNode(String),
    #[error("*** The specified node ({0}) is not known or not a master, please retry.")]
    NoSuchMaster(String),
    #[error("[ERR] The cluster has no master that could take this on")]
    NoMaster,
    #[error("[ERR] Node {0} is not empty! Reshard data away and try again.")]
    OwnsSlots(Endpoint),

    #[error("*** The number of slots must be from 1 to {SLOT_COUNT}, not '{0}'.")]
    SlotCount(String),
    #[error("*** It is not possible to use the target node as source node.")]
    TargetIsSource,
    #[error("*** No source nodes given, operation aborted.")]
    NoSources,
    #[error("*** Invalid weight '{0}'. It must be a number, 0 or more.")]
    Weight(String),
    #[error("*** No single node has an ID that starts with '{0}'.")]
    WeightOwner(String),
    #[error("*** At least one master must have a weight above 0.")]
    NoWeight,
    #[error(
        "\n[ERR] A key of slot {slot} exists on both {from} and {to}, and the slot is still open.\n\
         Delete one of the copies and run fix, or run fix with --cluster-replace to keep that of {from}."
    )]
    KeyExists {
        slot: u16,
        from: Endpoint,
        to: Endpoint,
    },
    #[error(
        "*** Fixing slots coverage with {0} unreachable masters is dangerous: their slots would go to \
         other masters, without their keys. To do that, use --cluster-fix-with-unreachable-masters."
    )]
    UnreachableMasters(usize),

    #[error("[ERR] The node timeout must be a number of milliseconds, 100 or more, not '{0}'.")]
    NodeTimeout(String),
    #[error("[ERR] The source node should not be a cluster node.")]
    SourceIsClustered,
    #[error("[ERR] Cannot write to {0}: {1}")]
    Backup(String, std::io::Error),
}

impl Error {
    pub fn belongs_on_stderr(&self) -> bool {
        matches!(
            self,
            Self::Console(_)
                | Self::OperandCount
                | Self::Address(_)
                | Self::NoImportSource
                | Self::NoAnswer
                | Self::Unhealthy(_)
        )
    }
}
