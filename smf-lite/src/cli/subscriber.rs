//! `smf-lite subscriber`, which works on the database directly.

use super::table::{self, join};
use crate::config::Config;
use crate::udm::{Field, FurtherField, Store, StoreError, Subscriber, Subscription, Written, import};
use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Subcommand};
use ids5g::Imsi;
use std::io::Read;
use std::path::{Path, PathBuf};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Add one subscriber, or change one with --replace
    Add(Box<Add>),
    /// Add the subscribers of a CSV file, all of them or none
    Import {
        /// The file, or - for standard input
        file: PathBuf,
        /// The operator's OP, for rows with neither OP nor OPc
        #[arg(long, env = "SMF_LITE_OP", hide_env_values = true, value_name = "HEX")]
        op: Option<String>,
        /// Overwrite subscribers that are there with other values
        #[arg(long)]
        replace: bool,
    },
    /// List the subscribers, without their keys
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Remove subscribers, which deregisters their UEs
    Remove {
        #[arg(required = true, value_name = "IMSI")]
        imsis: Vec<Imsi>,
    },
}

#[derive(Args)]
pub(super) struct Add {
    /// The IMSI, 15 digits
    #[arg(long)]
    imsi: String,
    /// The subscriber key K (Ki)
    #[arg(long, visible_alias = "key", env = "SMF_LITE_K", hide_env_values = true, value_name = "HEX")]
    k: String,
    /// OPc; give this or --op
    #[arg(long, env = "SMF_LITE_OPC", hide_env_values = true, value_name = "HEX")]
    opc: Option<String>,
    /// OP, from which OPc is derived
    #[arg(long, env = "SMF_LITE_OP", hide_env_values = true, value_name = "HEX")]
    op: Option<String>,
    /// The authentication management field [default: 8000]
    #[arg(long, value_name = "HEX")]
    amf: Option<String>,
    /// The highest sequence number that the SIM has seen
    #[arg(long)]
    sqn: Option<String>,
    /// Its slices, such as 1,2-00000a [default: all]
    #[arg(long, value_name = "LIST")]
    slices: Option<String>,
    /// Its data networks, the default one first [default: all]
    #[arg(long, value_name = "LIST")]
    dnns: Option<String>,
    /// A static IPv4 address
    #[arg(long, value_name = "ADDR")]
    ipv4: Option<String>,
    /// A static IPv6 /64
    #[arg(long, value_name = "PREFIX")]
    ipv6: Option<String>,
    /// Its uplink AMBR, such as "50 Mbps"
    #[arg(long, value_name = "RATE")]
    uplink: Option<String>,
    /// Its downlink AMBR
    #[arg(long, value_name = "RATE")]
    downlink: Option<String>,
    /// Tracking areas where it may not register
    #[arg(long, value_name = "LIST")]
    forbidden_tacs: Option<String>,
    /// The only tracking areas where it gets service [default: all]
    #[arg(long, value_name = "LIST")]
    allowed_tacs: Option<String>,
    /// The slices that it gets when it asks for none [default: those that the configuration makes defaults]
    #[arg(long, value_name = "LIST")]
    default_slices: Option<String>,
    /// The networks behind it, such as 192.168.1.0/24, which are routed to the session of its default DNN
    #[arg(long, value_name = "LIST")]
    routes: Option<String>,
    /// 5g-aka or eap-aka-prime [default: 5g-aka]
    #[arg(long, value_name = "METHOD")]
    authentication: Option<String>,
    /// Overwrite the subscriber if it is there; what is not given goes back to its default
    #[arg(long)]
    replace: bool,
}

impl Add {
    fn field(&self, field: Field) -> Option<&str> {
        match field {
            Field::Imsi => Some(self.imsi.as_str()),
            Field::K => Some(self.k.as_str()),
            Field::Op => self.op.as_deref(),
            Field::Opc => self.opc.as_deref(),
            Field::Amf => self.amf.as_deref(),
            Field::Sqn => self.sqn.as_deref(),
            Field::Slices => self.slices.as_deref(),
            Field::Dnns => self.dnns.as_deref(),
            Field::Ipv4 => self.ipv4.as_deref(),
            Field::Ipv6 => self.ipv6.as_deref(),
            Field::Uplink => self.uplink.as_deref(),
            Field::Downlink => self.downlink.as_deref(),
            Field::ForbiddenTacs => self.forbidden_tacs.as_deref(),
            Field::AllowedTacs => self.allowed_tacs.as_deref(),
        }
        .map(str::trim)
    }

    fn further(&self, field: FurtherField) -> Option<&str> {
        match field {
            FurtherField::Authentication => self.authentication.as_deref(),
            FurtherField::DefaultSlices => self.default_slices.as_deref(),
            FurtherField::Routes => self.routes.as_deref(),
        }
    }
}

fn read(file: &Path) -> std::io::Result<Vec<u8>> {
    let mut octets = Vec::new();
    if file == "-" { std::io::stdin().read_to_end(&mut octets).map(|_| octets) } else { std::fs::read(file) }
}

fn report(written: Written, subscriptions: &[Subscription], config: &Config) {
    println!("{} added, {} replaced, {} unchanged", written.added, written.replaced, written.unchanged);
    if let Some(foreign) =
        subscriptions.iter().map(|stored| stored.subscriber.imsi).find(|imsi| imsi.msin(config.plmn).is_none())
    {
        eprintln!(
            "warning: IMSI {foreign} does not belong to PLMN {}, so its phone needs data roaming on",
            config.plmn
        );
    }
}

impl Command {
    pub(super) fn execute(self, config: &Config) -> Result<()> {
        let path = &config.database;
        let open =
            || Store::open(path).with_context(|| format!("cannot open {} (`database` or --database)", path.display()));
        let existing = || {
            ensure!(
                path.try_exists().unwrap_or(true),
                "there is no database at {}; add a subscriber, or give --database",
                path.display()
            );
            open()
        };

        match self {
            Self::Add(add) => {
                let subscribers = [Subscription::parse(|field| add.field(field), |field| add.further(field))
                    .map_err(anyhow::Error::msg)?];
                report(open()?.put_subscriptions(&subscribers, add.replace)?, &subscribers, config);
            }
            Self::Import { file, op, replace } => {
                let nothing = || format!("nothing was imported from {}", file.display());
                let import = import::read(&read(&file).with_context(nothing)?, op.as_deref()).with_context(nothing)?;
                let written = open()?.put_subscriptions(&import.subscriptions, replace).map_err(|error| match error {
                    StoreError::Conflict(index, fault) => anyhow!("line {}: {fault}", import.lines[index]),
                    error => error.into(),
                });
                report(written.with_context(nothing)?, &import.subscriptions, config);
                if !import.ignored.is_empty() {
                    eprintln!("ignored columns: {}", import.ignored.join(", "));
                }
            }
            Self::List { json: true } => table::print_json(&existing()?.subscriptions()?)?,
            Self::List { json: false } => {
                let header = [
                    "IMSI",
                    "SQN",
                    "SLICES",
                    "DNNS",
                    "ADDRESS",
                    "UPLINK",
                    "DOWNLINK",
                    "FORBIDDEN",
                    "ALLOWED",
                    "DEFAULT",
                    "ROUTES",
                    "AUTHENTICATION",
                ];
                table::print(header, existing()?.subscriptions()?.iter().map(row))?;
            }
            Self::Remove { mut imsis } => {
                imsis.sort();
                imsis.dedup();
                existing()?.remove(&imsis).context("nothing was removed")?;
                println!("{} removed", imsis.len());
            }
        }
        Ok(())
    }
}

fn row(subscription: &Subscription) -> [String; 12] {
    let Subscriber { imsi, sqn, slices, dnns, ipv4, ipv6, ambr, forbidden_tacs, allowed_tacs, .. } =
        &subscription.subscriber;
    let addresses = ipv4.map(|address| address.to_string()).into_iter().chain(ipv6.map(|prefix| prefix.to_string()));
    let uplink = join(ambr.map(|rates| rates.uplink));
    let downlink = join(ambr.map(|rates| rates.downlink));
    [
        imsi.to_string(),
        sqn.to_string(),
        join(slices),
        join(dnns),
        join(addresses),
        uplink,
        downlink,
        join(forbidden_tacs),
        join(allowed_tacs),
        join(&subscription.default_slices),
        join(&subscription.routes),
        subscription.authentication.to_string(),
    ]
}
