//! The manifests, as Kustomize renders them.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result};
use lab::{Host, Lab};
use serde_json::Value;
use upfront_demo::network::{Network, PATIENCE, Plan, Program, SERVER};
use upfront_demo::traffic;
use upfront_dist::{output, source};
use yaml_rust2::{Yaml, YamlLoader};

use crate::{items, read, text, unit_capabilities, validator};

const VARIANTS: [&str; 2] = ["host-network", "multus"];
const OLDEST_AND_NEWEST: [&str; 2] = ["1.27", "1.37"];

/// In a lab's host, kubectl can reach no cluster.
fn render(host: &Host, variant: &str) -> Result<String> {
    output(host.command(validator("kubectl")?).arg("kustomize").arg(source("deploy/kubernetes").join(variant)))
}

fn of_kind<'a>(objects: &'a [Yaml], kind: &'a str) -> impl Iterator<Item = &'a Yaml> {
    objects.iter().filter(move |object| text(&object["kind"]) == kind)
}

fn named<'a>(mut list: impl Iterator<Item = &'a Yaml>, name: &str) -> Result<&'a Yaml> {
    list.find(|it| text(&it["name"]) == name || text(&it["metadata"]["name"]) == name)
        .with_context(|| format!("no {name}"))
}

fn selects(selector: &Yaml, object: &Yaml) -> bool {
    selector.as_hash().is_some_and(|it| it.iter().all(|(key, value)| object["metadata"]["labels"][text(key)] == *value))
}

#[test]
fn the_manifests_meet_the_kubernetes_schemas() -> Result<()> {
    let lab = Lab::new("schemas")?;
    let host = lab.host("host")?;
    let file = lab.dir().join("all.yaml");
    let all = VARIANTS.iter().map(|variant| render(&host, variant)).collect::<Result<Vec<_>>>()?.join("---\n");
    let validate = |manifests: &str, version: &str| {
        fs::write(&file, manifests)?;
        output(host.command(validator("kubernetes-validate")?).args(["--strict", "-k", version]).arg(&file))
    };
    for version in OLDEST_AND_NEWEST {
        let report = validate(&all, version)?;
        // A kind without a schema is only warned of, so count: a DaemonSet, a Service and a ConfigMap in each.
        assert_eq!(report.matches("passed for resource").count(), 3 * VARIANTS.len(), "{report}");
    }
    let error = validate(&all.replace("hostNetwork:", "hostNetworks:"), OLDEST_AND_NEWEST[1]).err();
    assert!(error.is_some_and(|error| error.to_string().contains("hostNetworks")));
    Ok(())
}

#[test]
fn the_objects_refer_to_each_other_rightly() -> Result<()> {
    let lab = Lab::new("objects")?;
    let host = lab.host("host")?;
    let monitor = &YamlLoader::load_from_str(&render(&host, "monitoring")?)?[0]["spec"];
    for variant in VARIANTS {
        let objects = YamlLoader::load_from_str(&render(&host, variant)?)?;
        let template = &of_kind(&objects, "DaemonSet").next().context("no DaemonSet")?["spec"]["template"];
        let container = &template["spec"]["containers"][0];
        let service = of_kind(&objects, "Service").next().context("no Service")?;
        assert!(
            selects(&monitor["selector"]["matchLabels"], service) && selects(&service["spec"]["selector"], template)
        );
        let port = named(items(&service["spec"]["ports"]), text(&monitor["endpoints"][0]["port"]))?;
        named(items(&container["ports"]), text(&port["targetPort"]))?;
        let job = text(&service["metadata"]["labels"][text(&monitor["jobLabel"])]);
        assert!(read("deploy/monitoring/alerts.yaml")?.contains(&format!("up{{job=\"{job}\"}}")));

        let capabilities = &container["securityContext"]["capabilities"];
        assert_eq!(items(&capabilities["add"]).map(text).collect::<Vec<_>>(), unit_capabilities()?);
        assert_eq!(text(&capabilities["drop"][0]), "ALL");
        assert_eq!(text(&container["image"]), concat!("upfront:", env!("CARGO_PKG_VERSION")));

        let networks = template["metadata"]["annotations"]["k8s.v1.cni.cncf.io/networks"].as_str().unwrap_or("[]");
        let networks: Vec<Value> = serde_json::from_str(networks)?;
        assert_eq!(networks.len(), if variant == "multus" { 3 } else { 0 });
        for network in networks {
            let definition =
                named(of_kind(&objects, "NetworkAttachmentDefinition"), network["name"].as_str().unwrap_or_default())?;
            serde_json::from_str::<Value>(text(&definition["spec"]["config"]))?;
            let resource = text(&definition["metadata"]["annotations"]["k8s.v1.cni.cncf.io/resourceName"]);
            assert_eq!(text(&container["resources"]["limits"][resource]), "1", "{resource}");
        }
    }
    Ok(())
}

/// A container as far as the agent can tell: the pod's variables, its volumes, a read-only `/proc/sys`.
fn container(network: &Network, objects: &[Yaml]) -> Result<(std::process::Command, Yaml)> {
    let pod = &of_kind(objects, "DaemonSet").next().context("no DaemonSet")?["spec"]["template"]["spec"];
    let (container, mut variables) = (&pod["containers"][0], BTreeMap::<String, String>::new());
    for variable in items(&container["env"]) {
        let value = match text(&variable["valueFrom"]["fieldRef"]["fieldPath"]) {
            "status.podIP" => "127.0.0.1".into(),
            "status.hostIP" => "198.18.4.1".into(),
            _ => variables.iter().fold(text(&variable["value"]).to_owned(), |it, (name, value)| {
                it.replace(&format!("$({name})"), value)
            }),
        };
        variables.insert(text(&variable["name"]).into(), value);
    }
    // Empty file systems, in the container's own mount namespace, take the mount points.
    let mut script = String::from("set -e; mount --bind -o ro /proc/sys /proc/sys\n");
    script += "for dir in /run /var/lib /etc; do mount -t tmpfs tmpfs $dir; done\n";
    for mount in items(&container["volumeMounts"]) {
        let volume = named(items(&pod["volumes"]), text(&mount["name"]))?;
        let dir = match text(&volume["hostPath"]["path"]) {
            "/sys/fs/bpf" => network.lab.bpffs()?,
            _ => network.path(text(&volume["name"])),
        };
        fs::create_dir_all(&dir)?;
        if let Some(name) = volume["configMap"]["name"].as_str() {
            for (file, contents) in named(of_kind(objects, "ConfigMap"), name)?["data"].as_hash().context("no data")? {
                let contents = text(contents).replace("ens1f0", "n3").replace("ens1f1", "n6");
                fs::write(
                    dir.join(text(file)),
                    contents.replace("192.0.2.11", "198.18.4.1").replace("192.0.2.", "198.18.4."),
                )?;
            }
        } else {
            assert!(!volume["hostPath"].is_badvalue(), "{} would go with the pod", text(&volume["name"]));
        }
        script += &format!("mkdir -p {0}; mount --bind {dir:?} {0}\n", text(&mount["mountPath"]));
    }
    let added = items(&container["securityContext"]["capabilities"]["add"]);
    let added: String = added.map(|name| format!(",+{}", text(name).to_lowercase())).collect();
    script += &format!("exec setpriv --no-new-privs --inh-caps=-all --bounding-set=-all{added} \"$0\" \"$@\"");
    let mut command = network.upf.command("unshare");
    command.args(["--mount", "sh", "-c", &script]).arg(lab::binary("upf-agent")?);
    command.args(items(&container["args"]).map(text)).envs(variables);
    Ok((command, container.clone()))
}

/// The second variant takes over from the first, as a new pod would from an old one.
#[test]
fn a_pods_successor_passes_its_probes_and_keeps_the_session() -> Result<()> {
    let mut network = Network::build(&Plan { smf: "heartbeat_seconds = 600".into(), ..Plan::default() })?;
    for variant in VARIANTS {
        let (mut command, container) =
            container(&network, &YamlLoader::load_from_str(&render(&network.upf, variant)?)?)?;
        let mut pod = network.lab.spawn(variant, &mut command)?;
        for probe in ["startupProbe", "livenessProbe", "readinessProbe"].map(|probe| &container[probe]["httpGet"]) {
            assert_eq!(named(items(&container["ports"]), text(&probe["port"]))?["containerPort"].as_i64(), Some(9090));
            let path = text(&probe["path"]);
            lab::wait_until(path, 2 * PATIENCE, || !pod.is_running() || network.upf_api(path).is_ok())?;
            assert!(pod.is_running(), "{}", pod.log());
        }
        if variant == VARIANTS[0] {
            network.provision(&[])?;
            network.start(Program::Core)?;
            network.start(Program::Ran)?;
            network.await_sessions(1)?;
        } else {
            assert!(pod.log().contains("resumed 1 sessions"), "{}", pod.log());
        }
        traffic::ping(&network, &SERVER.to_string())?;
        assert!(pod.stop()?.success());
        traffic::ping(&network, &SERVER.to_string())?;
    }
    Ok(())
}
