# Places of many climates and covers, each about 30 km wide, for training weights like the shipped ones.
version: 1
start: 2023-01-01
end: 2023-12-31
train:
  central-valley: [-120.52, 36.52, -120.18, 36.78]  # irrigated farms
  iowa: [-94.08, 42.07, -93.72, 42.34]  # rain-fed farms
  phoenix: [-112.16, 33.32, -111.84, 33.59]  # a desert city
  new-york: [-74.13, 40.62, -73.77, 40.88]  # a coastal city
  colorado: [-106.47, 39.37, -106.13, 39.63]  # mountains
  oregon: [-122.49, 44.07, -122.11, 44.34]  # forest
  mato-grosso: [-55.84, -12.73, -55.56, -12.46]  # forest and soy
  mendoza: [-68.91, -33.13, -68.59, -32.87]  # vineyards
  madrid: [-3.88, 40.27, -3.52, 40.53]  # a dry city
  po-valley: [9.51, 45.07, 9.89, 45.34]  # farms
  tyrol: [11.20, 47.07, 11.60, 47.34]  # alpine valleys
  stockholm: [17.74, 59.22, 18.26, 59.48]  # lakes and coast
  nile-delta: [31.04, 30.06, 31.36, 30.34]  # farms, desert and city
  gezira: [33.06, 14.27, 33.34, 14.54]  # irrigated farms
  nairobi: [36.71, -1.39, 36.99, -1.11]  # highlands
  cape-town: [18.44, -34.03, 18.76, -33.77]  # coast and mountains
  delhi: [77.05, 28.46, 77.35, 28.74]  # a city
  tarim: [80.12, 40.97, 80.48, 41.23]  # an oasis
  beijing: [116.22, 39.77, 116.58, 40.03]  # a city
  perth: [115.74, -32.09, 116.06, -31.81]  # a coastal city
val:
  texas-panhandle: [-102.46, 34.27, -102.14, 34.53]  # centre pivots
  berlin: [13.18, 52.37, 13.62, 52.63]  # a city with lakes
  marrakesh: [-8.16, 31.46, -7.84, 31.74]  # a dry plain
  canterbury: [171.91, -43.78, 172.29, -43.52]  # pasture
