rosbag2_bagfile_information:
  compression_format: ''
  compression_mode: ''
  custom_data: null
  duration:
    nanoseconds: 7500000001
  files:
  - duration:
      nanoseconds: 7500000001
    message_count: 41
    path: bag.mcap
    starting_time:
      nanoseconds_since_epoch: 1790000000000000000
  message_count: 41
  relative_file_paths:
  - bag.mcap
  ros_distro: rosbags
  starting_time:
    nanoseconds_since_epoch: 1790000000000000000
  storage_identifier: mcap
  topics_with_message_count:
  - message_count: 12
    topic_metadata:
      name: /pnp/tank/sample
      offered_qos_profiles: []
      serialization_format: cdr
      type: pnp_estimator/msg/Sample
      type_description_hash: 
        RIHS01_ace2c7dc01ea4ca4279153e3184430205f15cf144f9a0b871d269340aee3b1a4
  - message_count: 1
    topic_metadata:
      name: /pnp/tank/estimate
      offered_qos_profiles: []
      serialization_format: cdr
      type: pnp_estimator/msg/Estimate
      type_description_hash: 
        RIHS01_e278315faed637c37d3014246375beae06efadc70375aa6a3f967433e4fd0e92
  - message_count: 16
    topic_metadata:
      name: /pnp/pump/sample
      offered_qos_profiles: []
      serialization_format: cdr
      type: pnp_estimator/msg/Sample
      type_description_hash: 
        RIHS01_ace2c7dc01ea4ca4279153e3184430205f15cf144f9a0b871d269340aee3b1a4
  - message_count: 1
    topic_metadata:
      name: /pnp/pump/estimate
      offered_qos_profiles: []
      serialization_format: cdr
      type: pnp_estimator/msg/Estimate
      type_description_hash: 
        RIHS01_e278315faed637c37d3014246375beae06efadc70375aa6a3f967433e4fd0e92
  - message_count: 11
    topic_metadata:
      name: /pnp/valve/sample
      offered_qos_profiles: []
      serialization_format: cdr
      type: pnp_estimator/msg/Sample
      type_description_hash: 
        RIHS01_ace2c7dc01ea4ca4279153e3184430205f15cf144f9a0b871d269340aee3b1a4
  - message_count: 0
    topic_metadata:
      name: /pnp/valve/estimate
      offered_qos_profiles: []
      serialization_format: cdr
      type: pnp_estimator/msg/Estimate
      type_description_hash: 
        RIHS01_e278315faed637c37d3014246375beae06efadc70375aa6a3f967433e4fd0e92
  version: 9
