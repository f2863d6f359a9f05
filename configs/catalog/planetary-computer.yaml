# Microsoft's Planetary Computer. It needs no account. Within each role, the first source is preferred.
version: 1
url: https://planetarycomputer.microsoft.com/api/stac/v1
sign: planetary-computer

coarse:
  terra:
    collection: modis-11A1-061
    # The items' platform is often blank, so the id tells the satellite.
    ids: 'MOD11A1\.A\d{7}\.h\d\dv\d\d'
    assets: [LST_Day_1km, QC_Day, Day_view_time]
    night_assets: [LST_Night_1km, QC_Night, Night_view_time]
    metres: 927
    hour: 10.5
    # Some footprints are only four corners, though a tile's sides are curved.
    pad: 2
    credit: "MODIS Terra, MOD11A1: NASA LP DAAC"
  sentinel-3:
    collection: sentinel-3-slstr-lst-l2-netcdf
    ids: 'S3\w_SL_2_LST_+\d{8}T\d{4}'
    assets: [lst-in, slstr-flags-in, slstr-geodetic-in]
    metres: 1000
    hour: 10
    credit: Contains modified Copernicus Sentinel-3 data
  aqua:
    collection: modis-11A1-061
    ids: 'MYD11A1\.A\d{7}\.h\d\dv\d\d'
    assets: [LST_Day_1km, QC_Day, Day_view_time]
    night_assets: [LST_Night_1km, QC_Night, Night_view_time]
    metres: 927
    hour: 13.5
    pad: 2
    credit: "MODIS Aqua, MYD11A1: NASA LP DAAC"

references:
  landsat:
    collection: landsat-c2-l2
    # Landsat 7 is striped, and its hour drifted, so it serves only the years up to Landsat 8's first.
    ids: '(?!LE07_.{11}_20(1[4-9]|2))L\w\d\d_L2SP_\d{6}_\d{8}'
    assets: [lwir11|lwir, qa_pixel]
    metres: 30
    credit: "Landsat Collection 2: courtesy of the U.S. Geological Survey"

guides:
  landsat:
    collection: landsat-c2-l2
    ids: '(?!LE07_.{11}_20(1[4-9]|2))L\w\d\d_L2S[PR]_\d{6}_\d{8}'
    assets: [red, nir08, qa_pixel]
    optional_assets: [blue, green, swir16, swir22, qa_radsat]
    metres: 30
    credit: "Landsat Collection 2: courtesy of the U.S. Geological Survey"
  sentinel-2:
    collection: sentinel-2-l2a
    ids: 'S2\w_MSIL2A_\d{8}T\d{6}_R\d{3}_T\w{5}'
    assets: [B04, B02, B03, B08, B11, B12, SCL]
    metres: 10
    credit: Contains modified Copernicus Sentinel-2 data

elevation:
  copernicus:
    collection: cop-dem-glo-30
    assets: [data]
    metres: 30
    credit: "Copernicus DEM GLO-30: © DLR e.V. 2010-2014 and © Airbus Defence and Space GmbH 2014-2018, provided under COPERNICUS by the European Union and ESA"
