"""One libtorrent peer for the benchmark: torrent_peer.py seed|fetch FILE TORRENT IP herd|single

A seed makes the torrent and says "ready". A fetcher says "ready", reads a line of peers' IPs, and says "done".
Either stays until its standard input closes.
"""
import os
import sys
import time

import libtorrent as lt

role, path, torrent, ip, case = sys.argv[1:]
PORT = 6881

settings = lt.high_performance_seed() if case == "single" else {}
settings.update(
    listen_interfaces=f"{ip}:{PORT}",
    enable_dht=False,
    enable_lsd=False,
    enable_upnp=False,
    enable_natpmp=False,
    enable_incoming_utp=False,
    enable_outgoing_utp=False,
    unchoke_slots_limit=-1,
    tick_interval=50,
    connection_speed=500,
    min_reconnect_time=1,
    alert_mask=lt.alert.category_t.status_notification,
)
if case == "herd":
    # Short queues, so that the seed's link goes to pieces that the swarm lacks.
    settings.update(request_queue_time=1, max_out_request_queue=16, send_buffer_watermark=128 * 1024)
else:
    settings.update(max_out_request_queue=3000, hashing_threads=2, aio_threads=4)
session = lt.session(settings)

if role == "seed":
    files = lt.file_storage()
    lt.add_files(files, path)
    made = lt.create_torrent(files, (256 if case == "herd" else 4096) * 1024, flags=lt.create_torrent.v1_only)
    lt.set_piece_hashes(made, os.path.dirname(path))
    with open(torrent, "wb") as out:
        out.write(lt.bencode(made.generate()))

params = lt.add_torrent_params()
params.ti = lt.torrent_info(torrent)
params.save_path = os.path.dirname(path)
params.flags = lt.torrent_flags.seed_mode if role == "seed" else 0
handle = session.add_torrent(params)
while handle.status().state not in (lt.torrent_status.downloading, lt.torrent_status.seeding):
    time.sleep(0.01)
print("ready", flush=True)

if role == "fetch":
    for peer in sys.stdin.readline().split():
        handle.connect_peer((peer, PORT))
    while not handle.status().is_seeding:
        session.wait_for_alert(200)
        session.pop_alerts()
    print("done", flush=True)
sys.stdin.read()
