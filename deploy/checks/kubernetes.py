"""Has a real Kubernetes API server, on loopback, admit the manifests under the restricted pod policy.

    python -m deploy.checks.kubernetes [CRD_FILE ...]

It needs etcd, kube-apiserver, kubectl and openssl on the PATH. No pod runs. Given the files that define
the resources of Argo Rollouts and Flagger, it also applies the templates in deploy/rollouts/.
"""

import json
import secrets
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import yaml

from tests.support.processes import free_port, start_tethered, stop_tethered
from tests.support.service import wait_for

DEPLOY = Path(__file__).parents[1]
RESTRICTED = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}


def start_api_server(stack: ExitStack, folder: Path) -> list[str]:
    """Returns the kubectl command that reaches it, and no other cluster."""
    client, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    port = free_port()
    token = secrets.token_hex()
    key = folder / "accounts.key"
    subprocess.run(["openssl", "genrsa", "-out", key, "2048"], check=True, capture_output=True)
    (folder / "tokens.csv").write_text(f"{token},check,1,system:masters\n")
    (folder / "kubeconfig").touch()
    etcd = {
        "data-dir": folder / "etcd",
        "listen-client-urls": client,
        "advertise-client-urls": client,
        "listen-peer-urls": peer,
    }
    server = {
        "etcd-servers": client,
        "bind-address": "127.0.0.1",
        "advertise-address": "127.0.0.1",
        "endpoint-reconciler-type": "none",
        "secure-port": port,
        "cert-dir": folder,
        "token-auth-file": folder / "tokens.csv",
        "authorization-mode": "RBAC",
        "service-cluster-ip-range": "10.0.0.0/24",
        "service-account-issuer": "check",
        "service-account-key-file": key,
        "service-account-signing-key-file": key,
    }
    processes = []
    for name, options in (("etcd", etcd), ("kube-apiserver", server)):
        log = stack.enter_context((folder / f"{name}.log").open("w"))
        flags = [f"--{option}={value}" for option, value in options.items()]
        processes.append(start_tethered([name, *flags], stdout=log, stderr=log))
        stack.callback(stop_tethered, processes[-1], 5)
    kubectl = [
        "kubectl",
        f"--kubeconfig={folder}/kubeconfig",
        f"--cache-dir={folder}/cache",
        "--namespace=check",
        f"--server=https://127.0.0.1:{port}",
        f"--token={token}",
        f"--certificate-authority={folder}/apiserver.crt",
    ]

    def is_ready() -> bool:
        if any(process.poll() is not None for process in processes):
            sys.exit("".join(path.read_text()[-2000:] for path in folder.glob("*.log")))
        return subprocess.run([*kubectl, "get", "--raw=/readyz"], capture_output=True).returncode == 0

    wait_for(is_ready, seconds=240, pause=2)
    return kubectl


def main(definitions: list[str]) -> None:
    with ExitStack() as stack:
        kubectl = start_api_server(stack, Path(stack.enter_context(tempfile.TemporaryDirectory())))

        def run(*arguments) -> None:
            subprocess.run([*kubectl, *arguments], check=True)

        def create(kind: str, metadata: dict, **fields) -> subprocess.CompletedProcess:
            manifest = json.dumps({"apiVersion": "v1", "kind": kind, "metadata": metadata, **fields})
            return subprocess.run([*kubectl, "create", "-f-"], input=manifest, text=True, capture_output=True)

        run("version")
        create("Namespace", {"name": "check", "labels": RESTRICTED}).check_returncode()
        run("create", "serviceaccount", "default")
        run("apply", "--validate=strict", "--warnings-as-errors", "-k", DEPLOY / "kubernetes")
        # The policy is enforced on pods, and no controller runs here to make them.
        manifests = yaml.safe_load_all(
            subprocess.check_output([*kubectl, "kustomize", DEPLOY / "kubernetes"])
        )
        (workload,) = (manifest["spec"] for manifest in manifests if "template" in manifest.get("spec", {}))
        pod = workload["template"]["spec"]
        for name in (claim["metadata"]["name"] for claim in workload.get("volumeClaimTemplates", ())):
            pod["volumes"].append({"name": name, "persistentVolumeClaim": {"claimName": name}})
        admitted = create("Pod", {"name": "worker"}, spec=pod)
        if admitted.returncode:
            sys.exit(admitted.stderr)
        del pod["containers"][0]["securityContext"]
        if "violates PodSecurity" not in create("Pod", {"name": "careless"}, spec=pod).stderr:
            sys.exit("A pod with no security context was not refused, so the policy is not in force.")
        print(
            "The worker's pod is admitted, and the same without its security context is refused.", flush=True
        )
        if definitions:
            run("create", *(f"--filename={path}" for path in definitions))
            run("wait", "--for=condition=Established", "--all", "customresourcedefinitions")
            run("apply", "--validate=strict", "--warnings-as-errors", "-f", DEPLOY / "rollouts")


if __name__ == "__main__":
    main(sys.argv[1:])
