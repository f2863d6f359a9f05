# Element 84's Earth Search, for Sentinel-2. Its Landsat is billed to the reader, and it has no coarse temperatures.
version: 1
url: https://earth-search.aws.element84.com/v1
others: planetary-computer

guides:
  sentinel-2:
    collection: sentinel-2-c1-l2a
    ids: 'S2\w_T\w{5}_\d{8}T\d{6}'
    assets: [red, blue, green, nir, swir16, swir22, scl]
    metres: 10
    credit: Contains modified Copernicus Sentinel-2 data
  # The first collection lacks some years.
  sentinel-2-older:
    collection: sentinel-2-l2a
    ids: 'S2\w_\w{4,5}_\d{8}'
    assets: [red, blue, green, nir, swir16, swir22, scl]
    metres: 10
    credit: Contains modified Copernicus Sentinel-2 data
