# A hub that puts readings in PostgreSQL and images in a folder. grafana.json is a dashboard for the table.

node: hub

store:
  # The queue's folder, from this file's. Without a path, systemd's unit gives /var/lib/waystation.
  # path: /var/lib/waystation
  max_size: 16GiB

# It keeps every station's and train's reports: see `waystation fleet`, or the page.
fleet: { collect: true, silent_after: 12h }

listeners:
  trains:
    url: http://127.0.0.1:8080   # behind a proxy that does TLS; hub.yaml shows the other way
    tokens:
      trains: ${HUB_TOKEN}       # trains send it as "Authorization: Bearer ..."
    trusted: [trains]            # they pass on messages under the stations' names and ids
    unrouted: dead

uplinks:
  db:
    url: postgres://gateway@localhost/line   # on another machine, add ?sslmode=verify-full
    password: ${DB_PASSWORD}
    table: readings
    declare: true                # makes the table if it is missing
    columns: { celsius: payload.celsius }
  images:
    url: folder:images           # under systemd, write folder:///var/lib/waystation/images
    name: "{{ origin }}/{{ topic }}/{{ id }}.tif"

routes:
  - name: images
    match: "#"
    when: levels[-1] == 'image'
    to: [images]
  - name: readings
    match: "#"
    when: levels[-1] != 'image'
    to: [db]
