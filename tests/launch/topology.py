"""Changes to a network of tests/netns.py: NAT, firewalls, more interfaces."""

import subprocess

PRIVATE_ADDRESS = "10.78.0.2"


def on(host, command, text=None):
    subprocess.run([*host.prefix, *command.split()], input=text, text=True, check=True, timeout=30)


def put_behind_nat(host, router, forwarded):
    """Only `router` leads to the host. `forwarded` maps the router's ports to the host's."""
    subprocess.run(["ip", "-n", host.switch, "link", "set", host.port, "netns", router.namespace], check=True)
    on(router, f"ip address add 10.78.0.1/24 dev {host.port}")
    on(router, f"ip link set {host.port} up")
    on(router, "tee /proc/sys/net/ipv4/ip_forward", "1")
    on(host, "ip address flush dev eth0")
    on(host, f"ip address add {PRIVATE_ADDRESS}/24 dev eth0")
    on(host, "ip route add default via 10.78.0.1")
    ports = "".join(
        f"iifname eth0 tcp dport {outer} dnat to {PRIVATE_ADDRESS}:{inner}; " for outer, inner in forwarded.items()
    )
    rules = f"""
    table ip nat {{
        chain inward {{ type nat hook prerouting priority -100; {ports} }}
        chain outward {{ type nat hook postrouting priority 100; oifname eth0 masquerade; }}
    }}
    """
    on(router, "nft -f -", rules)


def admit_only(host, port):
    """Drop every attempt to connect to the host, but on this port."""
    rule = f"iifname eth0 tcp flags & (syn | ack) == syn tcp dport != {port} drop"
    on(host, "nft -f -", f"table inet wall {{\n chain input {{ type filter hook input priority 0; {rule}; }}\n}}\n")


def add_dead_end(host, address):
    """An interface that leads nowhere."""
    on(host, "ip link add spare0 up type veth peer name spare1")
    on(host, "ip link set spare1 up")
    on(host, f"ip address add {address}/24 dev spare0")
