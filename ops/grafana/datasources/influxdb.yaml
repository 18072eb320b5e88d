apiVersion: 1
datasources:
  - name: gridloop
    uid: gridloop
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    user: grafana
    isDefault: true
    jsonData:
      dbName: gridloop
      httpMode: GET
    secureJsonData:
      password: $INFLUXDB_READ_PASSWORD
